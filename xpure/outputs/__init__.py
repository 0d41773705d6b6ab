"""Results to and from a folder, and what is made from them: tables, figures and the report."""
