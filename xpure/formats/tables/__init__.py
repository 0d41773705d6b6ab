"""Small tables: theories, beams, bandpasses, bins, noise spectra and catalogues."""
