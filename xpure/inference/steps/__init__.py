"""The steps that interpret one formalism. Each gives the tables of one file, and its doubts."""
