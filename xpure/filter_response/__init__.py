"""What filters and templates do to pseudo-spectra."""
