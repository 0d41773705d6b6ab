"""Results as the FITS files of a folder, and back."""
