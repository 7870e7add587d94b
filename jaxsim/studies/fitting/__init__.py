"""The parts of `fit` and `optimize`."""
