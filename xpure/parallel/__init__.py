"""MPI ranks, threads and memory."""
