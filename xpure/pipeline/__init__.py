"""The stages of a run: read, compute, distribute, write."""
