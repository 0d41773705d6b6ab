"""Covariances of band powers: Wick's theorem, mode counting and the stochastic trace."""
