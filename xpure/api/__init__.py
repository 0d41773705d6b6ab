"""The public Python names. docs/python.md describes them."""
