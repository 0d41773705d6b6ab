"""The choices of an analysis: its bands, windows and sky."""
