"""The standard, pure and hybrid pseudo-C_l estimators."""
