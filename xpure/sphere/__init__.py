"""Grids of rings, their transforms, and Wigner d functions."""
