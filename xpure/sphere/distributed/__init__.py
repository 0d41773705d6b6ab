"""One map in the hands of a team of ranks, each of which holds some of its rings."""
