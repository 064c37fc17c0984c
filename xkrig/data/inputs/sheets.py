"""A large raster of samples as small sheets, of which a task reads and keeps those near its targets."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xkrig.data.inputs.arrays import Arrays, as_arrays, check_usable
from xkrig.data.inputs.in_parts import InParts, by_block, split_at
from xkrig.data.inputs.samples import Samples
from xkrig.geometry.lattices import Balls, Lattice
from xkrig.geometry.sites import Sites
from xkrig.limits import bytes_held

_SHEET, _PATCH = 256, 16  # cells along a side
_KEPT = 2**23  # values that a task holds on to, beside those of one block


@dataclasses.dataclass(frozen=True)
class Raster:
    """The samples of one variable, unread."""

    inputs: InParts  # the values, their noise, and the covariates
    dims: tuple[Hashable, ...]  # y, x
    lattice: Lattice
    names: tuple[str, ...]
    checked: bool  # The call has said which values lack something.

    def __sizeof__(self) -> int:
        return bytes_held([own.data for own in self.inputs.variables])

    @classmethod
    def of(cls, samples: Samples) -> "Raster":
        """Those that are a map on 1-D axes."""
        inputs = InParts.of([*samples.values, *samples.noise, *samples.covariates])
        return cls(inputs, samples.layout.dims, samples.lattice, tuple(samples.names), not samples.lazy)

    @functools.cached_property
    def blocks(self) -> list[np.ndarray]:
        """The borders of what is read at a time, along y and x."""
        return [self.inputs.borders(dim) for dim in self.dims]

    @functools.cached_property
    def borders(self) -> list[np.ndarray]:
        """Those of the sheets, each of which lies in one block."""
        return [
            np.unique([edge for ends in itertools.pairwise(own) for edge in split_at(*ends, _SHEET)])
            for own in self.blocks
        ]

    @functools.cached_property
    def balls(self) -> Balls:
        """Around each sheet."""
        return self.lattice.balls(*self.borders)


class _Sheet(NamedTuple):
    arrays: Arrays  # each (variable or covariate, slice or 1, row, column)
    usable: np.ndarray  # (slice, row, column)


class Sheets:
    """What one task has read of some slices of a raster. Cells are numbered along its rows.

    Args:
        raster: The samples.
        slices: Their part along each carried dimension.
        strides: Of the lattices of cells that can be asked for. The first is 1.
        targets: Some points (row, target), near which sheets are kept the longest.
    """

    def __init__(
        self, raster: Raster, slices: Mapping[Hashable, slice], strides: tuple[int, ...], targets: np.ndarray
    ) -> None:
        self.raster, self.slices, self.strides, self.targets = raster, dict(slices), strides, KDTree(targets.T)
        self.count, self.across = math.prod(own.stop - own.start for own in slices.values()), raster.borders[1].size - 1
        self.empty = np.zeros((len(strides), self.count, raster.balls.radii.size), bool)  # as far as is known
        self.alike = True  # All that has been read has the same gaps in every slice.
        self._kept: dict[int, _Sheet] = {}

    def patches(self, sheet: int) -> Balls:
        """Around each of a sheet's parts."""
        return self.raster.lattice.balls(*(np.r_[own.start : own.stop : _PATCH, own.stop] for own in self._box(sheet)))

    def cells(self, sheet: int, layer: int, position: int, patches: np.ndarray | None = None) -> np.ndarray:
        """The usable cells of the slice at `position` that lie on one of the lattices, or else in some patches."""
        usable, (rows, columns), lattice = self._sheet(sheet).usable[position], self._box(sheet), self.raster.lattice
        if patches is None:
            down, along = lattice.sparse(self.strides[layer], rows, columns)
            return (down * lattice.x.size + along)[usable[down - rows.start, along - columns.start]]
        wanted = patches.reshape(-(-len(usable) // _PATCH), -1).repeat(_PATCH, 0).repeat(_PATCH, 1)
        down, along = np.nonzero(usable & wanted[: usable.shape[0], : usable.shape[1]])
        return (down + rows.start) * lattice.x.size + along + columns.start

    def at(self, cells: np.ndarray, slices: slice) -> tuple[Sites, Arrays]:
        """The samples in some usable cells."""
        rows, columns = np.divmod(cells, self.raster.lattice.x.size)
        found: list[np.ndarray] = []
        for (row, column), own in by_block(self.raster.borders, rows, columns):
            number = row * self.across + column
            arrays = [part[:, slices] if part.shape[1] > 1 else part for part in self._sheet(number).arrays]
            found = found or [np.empty((*part.shape[:2], cells.size)) for part in arrays]
            down, along = rows[own] - self.raster.borders[0][row], columns[own] - self.raster.borders[1][column]
            for whole, part in zip(found, arrays, strict=True):
                whole[..., own] = part[..., down, along]
        return self.raster.lattice.sites(cells), Arrays(*found)

    def _box(self, sheet: int) -> list[slice]:
        places = divmod(sheet, self.across)
        return [slice(*own[place : place + 2]) for own, place in zip(self.raster.borders, places, strict=True)]

    def _sheet(self, number: int) -> _Sheet:
        if number not in self._kept:
            cells = self._read_block(number)
            self._forget(_KEPT // self.count + cells // 2, number)
        return self._kept[number]

    def _read_block(self, number: int) -> int:
        """Keep the sheets of the block that holds this one. Returns its number of cells."""
        raster, box = self.raster, []
        for blocks, span in zip(raster.blocks, self._box(number), strict=True):
            place = np.searchsorted(blocks, span.start, "right")
            box.append(slice(*blocks[place - 1 : place + 1]))
        values, noise, *covariates = raster.inputs.read(self.slices | dict(zip(raster.dims, box, strict=True)))
        shape = values.shape[-2:]
        arrays = as_arrays(math.prod(shape), [values], [noise], covariates)
        usable = arrays.complete & raster.lattice.placed(*box).ravel()
        if not raster.checked:
            check_usable(arrays, usable, raster.names, in_task=True)
        arrays, usable = Arrays(*(own.reshape(*own.shape[:2], *shape) for own in arrays)), usable[0].reshape(-1, *shape)
        self.alike = self.alike and bool((usable[1:] == usable[0]).all())
        spans = (np.searchsorted(own, [part.start, part.stop]) for own, part in zip(raster.borders, box, strict=True))
        for row, column in itertools.product(*(range(*span) for span in spans)):
            sheet = row * self.across + column
            rows, columns = self._box(sheet)
            down, along = _within(rows, box[0]), _within(columns, box[1])
            self._note_gaps(sheet, usable[:, down, along])
            if sheet == number or not self.empty[0, :, sheet].all():
                self._kept.pop(sheet, None)
                parts = Arrays(*(_owned(part[..., down, along]) for part in arrays))
                self._kept[sheet] = _Sheet(parts, usable[:, down, along].copy())
        return math.prod(shape)

    def _note_gaps(self, sheet: int, usable: np.ndarray) -> None:
        rows, columns = self._box(sheet)
        self.empty[0, :, sheet] = ~usable.any(axis=(1, 2))
        for layer, stride in enumerate(self.strides[1:], 1):
            down, along = self.raster.lattice.sparse(stride, rows, columns)
            self.empty[layer, :, sheet] = ~usable[:, down - rows.start, along - columns.start].any(axis=1)

    def _forget(self, room: int, needed: int) -> None:
        """Drop the sheets that are farthest from the targets, and of the nearest the oldest."""
        numbers, balls = np.array(list(self._kept))[::-1], self.raster.balls
        gaps = np.maximum(self.targets.query(balls.centres[:, numbers].T)[0] - balls.radii[numbers], 0)
        for number in numbers[np.argsort(gaps, kind="stable")].tolist():
            room -= self._kept[number].usable[0].size
            if room < 0 and number != needed:
                del self._kept[number]


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _owned(part: np.ndarray) -> np.ndarray:
    """A copy, so that the block can be freed; a constant takes no room as it is."""
    return part.copy() if part.strides[-1] else part
