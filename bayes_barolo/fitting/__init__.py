"""Back ends: each is a function from a model, or a `Target`, and its options to a raw outcome."""
