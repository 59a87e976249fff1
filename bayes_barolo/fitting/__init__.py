"""Back ends: each is a function from a `Likelihood` and its options to a raw outcome."""
