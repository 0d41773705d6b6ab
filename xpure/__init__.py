"""Pure pseudo-C_l estimation of the CMB spectra."""
