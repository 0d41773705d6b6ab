"""Maps, masks and simulations, read onto the grid of a run."""
