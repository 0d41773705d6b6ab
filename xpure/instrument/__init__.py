"""How a map sees the sky: its beam, bandpass, filters, templates and noise."""
