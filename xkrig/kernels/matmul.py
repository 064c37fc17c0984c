"""A matrix product for kriging with all samples.

BLAS would do, but its threads compete with dask's, scipy's triangular product holds the GIL, and neither can
sum the squares of a product without storing it.
"""

import numpy as np

from xkrig.kernels.compiling import kernel
from xkrig.kernels.lanes import WIDTH, add_product, aligned_zeros, broadcast, load, round_up, store

STRIP = 6  # Rows at a time: with two vectors across, twelve sums stay in registers on any processor.
PANEL = 2 * WIDTH  # The columns of `right` must come in multiples of this.
_CACHED_VALUES = 40_000  # Numbers of `right` to keep in the second-level cache.


def pack_strips(rows: np.ndarray) -> np.ndarray:
    """Pack a left-hand matrix in the order that `multiply` reads it: (strip, column, row in the strip)."""
    padded_rows = np.zeros((round_up(len(rows), STRIP), rows.shape[1]))
    padded_rows[: len(rows)] = rows
    return padded_rows.reshape(-1, STRIP, rows.shape[1]).transpose(0, 2, 1).copy()


def multiply(strips: np.ndarray, right: np.ndarray, *, lower: bool = False, squared: bool = False) -> np.ndarray:
    """Return `left @ right`, where `strips` is the packed `left`. The rows are padded to whole strips.

    With `lower`, `left` is lower triangular. With `squared`, the result is one row of each column's sum of squares.
    """
    depth, width = strips.shape[1], right.shape[1]
    out = np.zeros((1, width)) if squared else np.empty((len(strips) * STRIP, width))
    panels = aligned_zeros(min(max(_CACHED_VALUES // (depth * PANEL), 4), width // PANEL), depth, PANEL)
    _multiply(strips, right, lower, squared, panels, out)
    return out


@kernel
def _multiply(
    strips: np.ndarray, right: np.ndarray, lower: bool, squared: bool, panels: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with the product. `right` is copied into `panels` a part at a time, so that it stays in the cache."""
    depth, width = strips.shape[1], right.shape[1]
    for start in range(0, width, panels.shape[0] * PANEL):
        filled = min(panels.shape[0], (width - start) // PANEL)
        for k in range(depth):
            for panel in range(filled):
                store(panels, (panel, k, 0), load(right, (k, start + panel * PANEL)))
                store(panels, (panel, k, WIDTH), load(right, (k, start + panel * PANEL + WIDTH)))
        for strip in range(strips.shape[0]):
            for panel in range(filled):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = f0 = f1 = broadcast(0.0)
                for k in range(min(depth, (strip + 1) * STRIP) if lower else depth):
                    first_half = load(panels, (panel, k, 0))
                    second_half = load(panels, (panel, k, WIDTH))
                    left = strips[strip, k]
                    a0, a1 = add_product(a0, left[0], first_half), add_product(a1, left[0], second_half)
                    b0, b1 = add_product(b0, left[1], first_half), add_product(b1, left[1], second_half)
                    c0, c1 = add_product(c0, left[2], first_half), add_product(c1, left[2], second_half)
                    d0, d1 = add_product(d0, left[3], first_half), add_product(d1, left[3], second_half)
                    e0, e1 = add_product(e0, left[4], first_half), add_product(e1, left[4], second_half)
                    f0, f1 = add_product(f0, left[5], first_half), add_product(f1, left[5], second_half)
                for half, values in ((0, (a0, b0, c0, d0, e0, f0)), (WIDTH, (a1, b1, c1, d1, e1, f1))):
                    column = start + panel * PANEL + half
                    for row, value in enumerate(values):
                        if squared:
                            store(out, (0, column), add_product(load(out, (0, column)), value, value))
                        else:
                            store(out, (strip * STRIP + row, column), value)
