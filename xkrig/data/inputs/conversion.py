"""An input in the unit of the samples. Arithmetic keeps an old `units` attribute, so the numbers have a say too."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig.data.cf.missing import cleaned
from xkrig.errors import KrigError, warn
from xkrig.geometry import units

_MEND = "Arithmetic keeps an old 'units' attribute: mend it."
_SQUARE = re.compile(r"(?<![\d.e])(?<!e-)2(?![\d.])|²")  # a power of 2, and no digit of a number such as 1e-2


class Conversion(NamedTuple):
    """What turns an input into the samples' unit."""

    scale: float = 1.0
    offset: float = 0.0
    unchecked: str | None = None  # the two units, where the numbers are dask-backed and could not be seen

    def __call__(self, values: xr.Variable) -> xr.Variable:
        return values if self[:2] == (1, 0) else values * self.scale + self.offset

    def checked(self, values: xr.Variable, samples: xr.Variable) -> xr.Variable:
        """The converted input at the samples. Each block warns if it is `unchecked` and the numbers disagree."""
        if self.unchecked is None:
            return self(values)
        return self(xr.apply_ufunc(self._in_task, values, samples, dask="parallelized", output_dtypes=[float]))

    def _in_task(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if self.spoils(values, samples):
            warn(f"{self.unchecked}, and is converted, but their numbers agree as they are. {_MEND}")
        return np.broadcast_arrays(values, samples)[0]

    def spoils(self, values: np.ndarray, samples: np.ndarray) -> bool:
        """Whether it takes an input from among the samples' values to far from them."""
        values, samples = (own[np.isfinite(own)] for own in (np.asarray(values), np.asarray(samples)))
        if not (values.size and samples.size):
            return False
        before, after = (
            abs(level - samples.mean()) for level in (values.mean(), values.mean() * self.scale + self.offset)
        )
        return bool(before <= 2 * samples.std() and after > 5 * max(before, samples.std()))


def conversion_of(given: object, name: str, samples: xr.DataArray) -> Conversion:
    """The conversion of an input, if both it and the samples have a unit."""
    if not isinstance(given, xr.DataArray) or "axis" in given.attrs:
        return Conversion()
    if {str(own.attrs.get("positive")).lower() for own in (given, samples)} == {"up", "down"}:
        upright = conversion_of(given.assign_attrs(positive=samples.attrs["positive"]), name, samples)
        return Conversion(-upright.scale, -upright.offset)
    ours, theirs = _unit(given), _unit(samples)
    if ours is None or theirs is None or ours == theirs or (found := units.conversion(ours, theirs)) == (1, 0):
        return Conversion()
    if found is None and "1" in (ours, theirs):  # It often stands for no unit at all.
        return Conversion()
    stated, lazy = (
        f"{name} is in {ours!r} and the samples in {theirs!r}",
        given.chunks is not None or samples.chunks is not None,
    )
    if (found is None or lazy) and _made_of_axes(given, ours):
        warn(f"{stated}, but that is the unit of its axes, and it is used as it is. {_MEND}")
        return Conversion()
    if found is None:
        raise KrigError(
            f"{name} is in {ours!r}, which cannot be converted to the samples' {theirs!r}. Convert one of them or, "
            "if they do agree, give both the same 'units' attribute."
        )
    if lazy:
        return Conversion(*found, stated)
    if Conversion(*found).spoils(*(cleaned(own.variable, own.name).values for own in (given, samples))):
        warn(f"{stated}, but their numbers agree as they are, and are not converted. {_MEND}")
        return Conversion()
    return Conversion(*found)


def variance_factor(given: object, samples: xr.DataArray) -> float:
    """What turns an error variance into the square of the samples' unit."""
    if not isinstance(given, xr.DataArray) or (ours := _unit(given)) is None or (theirs := _unit(samples)) is None:
        return 1.0
    if "1" in (ours, theirs):  # It often stands for no unit at all.
        return 1.0
    squared, plain = units.conversion(ours, f"({theirs})^2"), units.conversion(ours, theirs)
    # A pure number such as mg/kg converts to its own square too, so only its spelling tells which it is.
    if squared is not None and (plain is None or squared[0] == 1 or _SQUARE.search(ours)):
        return squared[0]
    # Squaring an array keeps its attributes, so only a file's word counts; unless the unit is not even the samples'.
    if plain is not None and plain[0] != 1:
        warn(
            f"error_variance is in {ours!r}, and the samples in {theirs!r}. It is used as it is, in the square of "
            f"theirs. If it is a squared error in {ours!r}, set its units to '({ours})^2', and it is converted."
        )
    elif given.encoding and plain is not None:
        warn(
            f"error_variance is in {ours!r}, like a standard error of {samples.name!r}, and is taken as a variance. "
            "If it is a standard error, square it. If not, mend its units."
        )
    return 1.0


def _unit(array: xr.DataArray) -> str | None:
    return "1" if str(array.attrs.get("units")).strip() == "1" else units.canonical(array.attrs.get("units"))


def _made_of_axes(given: xr.DataArray, unit: str) -> bool:
    """Whether an array may have its unit only from arithmetic on x and y: no file and no name vouch for it."""
    vouched = given.encoding or given.attrs.keys() & {"standard_name", "long_name"}
    return not vouched and any(units.canonical(axis.attrs.get("units")) == unit for axis in given.coords.values())
