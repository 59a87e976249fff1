"""Ring tables, posteriors, comparison, saving and loading."""
