"""The seed of every subsample and fold, so that a call always gives the same numbers."""

import numpy as np

SEED = 0


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """A uniform draw in (0, 1) for each whole number, whichever others come with it. The mixing is SplitMix64's."""
    with np.errstate(over="ignore"):
        bits = (np.asarray(numbers).astype(np.uint64) + np.uint64(SEED + 1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52
