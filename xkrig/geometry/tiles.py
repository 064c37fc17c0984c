"""Compact groups of points, and weights that pass smoothly from one group to the next."""

import numpy as np
from scipy.spatial import KDTree

_BLENDED = 5  # The farthest of so many centres only helps to set the reach.


def compact_groups(points: np.ndarray, most: int) -> list[np.ndarray]:
    """The rising numbers of points (row, point), in groups of nearly one size that is at most `most`."""
    groups, waiting = [], [np.arange(points.shape[1])]
    while waiting:
        group = waiting.pop()
        if (parts := -(-group.size // most)) <= 1:
            groups.append(np.sort(group))
            continue
        offsets = points[:, group] - points[:, group].mean(axis=1, keepdims=True)
        along = np.linalg.eigh(offsets @ offsets.T)[1][:, -1] @ offsets
        middle = group.size * (parts // 2) // parts
        waiting += np.split(group[np.argpartition(along, middle)], [middle])
    return groups


def blend(centres: KDTree, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point (row, point), the nearest few centres and their weights, which vary continuously.

    A weight falls to 0 at the mean distance of the second to fifth centre, so about three have any.
    """
    distances, nearest = centres.query(points.T, range(1, min(_BLENDED, centres.n) + 1))
    reach = distances[:, 1:].mean(axis=1) if centres.n >= _BLENDED else distances.sum(axis=1)
    weights = (1 - distances / np.maximum(reach, 1e-300)[:, None]).clip(0) ** 2
    weights[:, 0] += 1e-20  # Where all lie equally far.
    return nearest, weights / weights.sum(axis=1, keepdims=True)
