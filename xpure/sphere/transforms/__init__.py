"""Spherical harmonic transforms on observed rings, and Wigner d functions."""
