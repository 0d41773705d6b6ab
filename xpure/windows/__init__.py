"""Masks, tapers and optimised windows."""
