"""Counter-based random numbers: each draw follows from a key, so it does not depend on which other draws are made."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike

SEED = 0  # The seed of every subsample and fold, so that a call always gives the same numbers.
_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment.


def hash_key(*parts: object) -> np.uint64:
    """Hash some values into a 64-bit key that is the same in every process."""
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()))


def derive_keys(keys: ArrayLike, numbers: ArrayLike) -> np.ndarray:
    """Derive a new key from each key and whole number, which broadcast together. The mixing is SplitMix64's."""
    with np.errstate(over="ignore"):
        bits = _mix_bits(np.asarray(keys, np.uint64) + np.asarray(numbers).astype(np.uint64) * _STRIDE)
    return np.asarray(bits ^ (bits >> np.uint64(31)))


def uniform(keys: np.ndarray) -> np.ndarray:
    """Convert each key to a uniform draw in (0, 1)."""
    return ((keys >> np.uint64(12)).view(np.int64) + 0.5) / 2**52


def hashed_uniform(numbers: np.ndarray) -> np.ndarray:
    """Return a fixed uniform draw in (0, 1) for each whole number."""
    with np.errstate(over="ignore"):
        return uniform(_mix_bits((np.asarray(numbers).astype(np.uint64) + np.uint64(SEED + 1)) * _STRIDE))


def _mix_bits(bits: np.ndarray) -> np.ndarray:
    """Apply the two multiplying rounds of SplitMix64's mixing."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
