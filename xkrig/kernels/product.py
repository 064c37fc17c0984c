"""A matrix product for the all-samples path.

BLAS would do, but its threads fight dask's, scipy's triangular product holds the GIL, and neither can
sum the squares of a product without storing it.
"""

import numpy as np

from xkrig.kernels.compiling import kernel
from xkrig.kernels.lanes import WIDTH, add_product, aligned, load, padded, spread, store

STRIP = 6  # Rows at a time: with two vectors across, twelve sums stay in registers on any processor.
PANEL = 2 * WIDTH  # The columns of `right` must come in multiples of this.
_CACHED = 40_000  # Numbers of `right` to keep in the second-level cache.


def in_strips(rows: np.ndarray) -> np.ndarray:
    """A left-hand matrix in the order that the product reads it: (strip, column, row in the strip)."""
    whole = np.zeros((padded(len(rows), STRIP), rows.shape[1]))
    whole[: len(rows)] = rows
    return whole.reshape(-1, STRIP, rows.shape[1]).transpose(0, 2, 1).copy()


def multiply(strips: np.ndarray, right: np.ndarray, *, lower: bool = False, squared: bool = False) -> np.ndarray:
    """`left @ right`, with rows padded to whole strips.

    With `lower`, `left` is lower triangular. With `squared`, one row holds each column's sum of squares.
    """
    depth, width = strips.shape[1], right.shape[1]
    out = np.zeros((1, width)) if squared else np.empty((len(strips) * STRIP, width))
    panels = aligned(min(max(_CACHED // (depth * PANEL), 4), width // PANEL), depth, PANEL)
    _multiply(strips, right, lower, squared, panels, out)
    return out


@kernel
def _multiply(
    strips: np.ndarray, right: np.ndarray, lower: bool, squared: bool, panels: np.ndarray, out: np.ndarray
) -> None:
    depth, width = strips.shape[1], right.shape[1]
    for start in range(0, width, panels.shape[0] * PANEL):
        filled = min(panels.shape[0], (width - start) // PANEL)
        for k in range(depth):
            for panel in range(filled):
                store(panels, (panel, k, 0), load(right, (k, start + panel * PANEL)))
                store(panels, (panel, k, WIDTH), load(right, (k, start + panel * PANEL + WIDTH)))
        for strip in range(strips.shape[0]):
            for panel in range(filled):
                a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = f0 = f1 = spread(0.0)
                for k in range(min(depth, (strip + 1) * STRIP) if lower else depth):
                    one, two, left = (load(panels, (panel, k, 0)), load(panels, (panel, k, WIDTH)), strips[strip, k])
                    a0, a1 = add_product(a0, left[0], one), add_product(a1, left[0], two)
                    b0, b1 = add_product(b0, left[1], one), add_product(b1, left[1], two)
                    c0, c1 = add_product(c0, left[2], one), add_product(c1, left[2], two)
                    d0, d1 = add_product(d0, left[3], one), add_product(d1, left[3], two)
                    e0, e1 = add_product(e0, left[4], one), add_product(e1, left[4], two)
                    f0, f1 = add_product(f0, left[5], one), add_product(f1, left[5], two)
                for half, values in ((0, (a0, b0, c0, d0, e0, f0)), (WIDTH, (a1, b1, c1, d1, e1, f1))):
                    column = start + panel * PANEL + half
                    for row, value in enumerate(values):
                        if squared:
                            store(out, (0, column), add_product(load(out, (0, column)), value, value))
                        else:
                            store(out, (strip * STRIP + row, column), value)
