"""Pseudo-multipoles, coupling, noise bias and band powers."""
