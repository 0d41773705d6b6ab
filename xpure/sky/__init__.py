"""What is on the sky: its spectra, and Gaussian realisations of them."""
