"""The pixel grid, its transforms, Wigner d functions and the pixel window."""
