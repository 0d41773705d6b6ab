"""The quadratic estimator: maps weighted by the inverse of their whole covariance.

A map's "values" d are its pixels, or smoothed ones, and C is their covariance. G takes the modes of
a band on the sky to the values. The weighted modes G^T C^-1 d stand in for pseudo-multipoles: their
products, summed over each band, are decoupled into band powers. Any C leaves these unbiased, and
the true one makes them optimal.
"""
