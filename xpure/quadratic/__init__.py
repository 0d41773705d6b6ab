"""The quadratic estimator: maps weighted by the inverse of their whole covariance."""
