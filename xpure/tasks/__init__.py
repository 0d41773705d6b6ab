"""How the work of a stage is dealt to the ranks, and kept in the cache."""
