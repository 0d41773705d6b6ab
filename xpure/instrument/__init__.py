"""How a map sees the sky: beams and noise."""
