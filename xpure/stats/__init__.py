"""Simulations, covariances, null tests and the rotation angle."""
