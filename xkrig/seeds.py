"""The seed of every subsample and fold, so that a call always gives the same numbers."""

SEED = 0
