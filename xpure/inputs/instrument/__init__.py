"""Beams, noise, filters and templates, from their keys and files."""
