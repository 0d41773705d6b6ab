"""The stochastic trace: its probes, the combs that they use, and how many each comb needs."""
