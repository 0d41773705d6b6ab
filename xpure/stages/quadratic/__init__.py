"""The quadratic estimator, alone and joined to the higher bands of another."""
