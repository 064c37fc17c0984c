"""Compact groups of points, and weights that pass smoothly from one group to the next."""

import numpy as np
from scipy.spatial import KDTree

_BLENDED_CENTERS = 5  # The nearest centres that a point looks at. The farthest only helps to set the radius.


def compact_groups(points: np.ndarray, max_size: int) -> list[np.ndarray]:
    """Split points (axis, point) into compact groups of nearly equal size, each of at most `max_size`.

    Returns the points' numbers in each group, in ascending order.
    """
    groups, pending = [], [np.arange(points.shape[1])]
    while pending:
        group = pending.pop()
        if (parts := -(-group.size // max_size)) <= 1:
            groups.append(np.sort(group))
            continue
        offsets = points[:, group] - points[:, group].mean(axis=1, keepdims=True)
        principal_coordinate = np.linalg.eigh(offsets @ offsets.T)[1][:, -1] @ offsets
        middle = group.size * (parts // 2) // parts
        pending += np.split(group[np.argpartition(principal_coordinate, middle)], [middle])
    return groups


def blend_weights(centers: KDTree, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest few centres to each of the points (axis, point), and their weights, both (point, centre).

    The weights vary continuously. Each falls to 0 at the mean distance of the second to fifth centre, so about three
    are above 0.
    """
    distances, nearest = centers.query(points.T, range(1, min(_BLENDED_CENTERS, centers.n) + 1))
    radius = distances[:, 1:].mean(axis=1) if centers.n >= _BLENDED_CENTERS else distances.sum(axis=1)
    weights = (1 - distances / np.maximum(radius, 1e-300)[:, None]).clip(0) ** 2
    weights[:, 0] += 1e-20  # Where all centres are equally far, the first takes all the weight.
    return nearest, weights / weights.sum(axis=1, keepdims=True)
