"""Readers and writers of files: maps, small tables and results, with a module for each format.

Throughout, `key` or `section` is the config key that names a file, for use in messages.
"""
