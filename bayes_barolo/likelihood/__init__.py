"""Free parameters, priors, and the model against the data."""
