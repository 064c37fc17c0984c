"""Random numbers that follow from what they are for, so that no draw depends on which others are made."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

SEED = 0  # Of every subsample and fold, so that a call always gives the same numbers.
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def key_of(*words: object) -> np.uint64:
    """64 bits that stand for these words, in any process."""
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(words).encode(), digest_size=8).digest()))


def keyed(keys: ArrayLike, numbers: ArrayLike) -> np.ndarray:
    """A further key for each key and whole number. The mixing is SplitMix64's."""
    with np.errstate(over="ignore"):
        bits = _mixed(np.asarray(keys, np.uint64) + np.asarray(numbers).astype(np.uint64) * _STRIDE)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def uniform(keys: np.ndarray) -> np.ndarray:
    """The draw in (0, 1) of each key."""
    return ((keys >> np.uint64(12)).view(np.int64) + 0.5) / 2**52


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """A uniform draw for each whole number."""
    with np.errstate(over="ignore"):
        return uniform(_mixed((np.asarray(numbers).astype(np.uint64) + np.uint64(SEED + 1)) * _STRIDE))


def _mixed(bits: np.ndarray) -> np.ndarray:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
