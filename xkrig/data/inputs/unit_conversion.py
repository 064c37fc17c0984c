"""Convert an input, such as a mean or an error variance, to the unit of the samples.

Arithmetic in xarray keeps a stale `units` attribute, so a conversion is also checked against the values.
"""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig.data.cf.missing import decode_values
from xkrig.errors import KrigError, warn
from xkrig.geometry import units

_STALE_UNITS_ADVICE = "Arithmetic keeps an old 'units' attribute: mend it."
_SQUARE = re.compile(r"(?<![\d.e])(?<!e-)2(?![\d.])|²")  # Matches the exponent 2, but not the 2 in a number like 1e-2.


class UnitConversion(NamedTuple):
    """A linear conversion to the samples' unit: `value * scale + offset`."""

    scale: float = 1.0
    offset: float = 0.0
    # Set if dask-backed values could not be checked yet: the start of the warning, which names the two units.
    deferred_warning: str | None = None

    def __call__(self, values: xr.Variable) -> xr.Variable:
        return values if self[:2] == (1, 0) else values * self.scale + self.offset

    def convert_and_check(self, values: xr.Variable, samples: xr.Variable) -> xr.Variable:
        """Convert an input that is given at the samples. Any deferred check then runs on each dask block."""
        if self.deferred_warning is None:
            return self(values)
        return self(xr.apply_ufunc(self._check_block, values, samples, dask="parallelized", output_dtypes=[float]))

    def _check_block(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Warn if the conversion looks wrong for one block, and return its values broadcast but not converted."""
        if self.looks_wrong(values, samples):
            warn(
                f"{self.deferred_warning}, and is converted, but their numbers agree as they are. {_STALE_UNITS_ADVICE}"
            )
        return np.broadcast_arrays(values, samples)[0]

    def looks_wrong(self, values: np.ndarray, samples: np.ndarray) -> bool:
        """Whether the conversion would move values that now agree with the samples far away from them."""
        values, samples = (array[np.isfinite(array)] for array in (np.asarray(values), np.asarray(samples)))
        if not (values.size and samples.size):
            return False
        before, after = (
            abs(mean - samples.mean()) for mean in (values.mean(), values.mean() * self.scale + self.offset)
        )
        return bool(before <= 2 * samples.std() and after > 5 * max(before, samples.std()))


def find_unit_conversion(value: object, name: str, samples: xr.DataArray) -> UnitConversion:
    """Find the conversion of the argument `name` to the samples' unit and, for heights and depths, their sign.

    The units are left alone if either side has none or, with a warning, if the argument's unit looks stale.
    """
    if not isinstance(value, xr.DataArray) or "axis" in value.attrs:
        return UnitConversion()
    if {str(array.attrs.get("positive")).lower() for array in (value, samples)} == {"up", "down"}:
        same_direction = find_unit_conversion(value.assign_attrs(positive=samples.attrs["positive"]), name, samples)
        return UnitConversion(-same_direction.scale, -same_direction.offset)
    unit, sample_unit = _unit(value), _unit(samples)
    if (
        unit is None
        or sample_unit is None
        or unit == sample_unit
        or (scale_offset := units.conversion(unit, sample_unit)) == (1, 0)
    ):
        return UnitConversion()
    if scale_offset is None and "1" in (unit, sample_unit):  # The unit "1" often stands for no unit at all.
        return UnitConversion()
    mismatch = f"{name} is in {unit!r} and the samples in {sample_unit!r}"
    lazy = value.chunks is not None or samples.chunks is not None
    if (scale_offset is None or lazy) and _unit_may_come_from_axes(value, unit):
        warn(f"{mismatch}, but that is the unit of its axes, and it is used as it is. {_STALE_UNITS_ADVICE}")
        return UnitConversion()
    if scale_offset is None:
        raise KrigError(
            f"{name} is in {unit!r}, which cannot be converted to the samples' {sample_unit!r}. "
            "Convert one of them or, if they do agree, give both the same 'units' attribute."
        )
    if lazy:
        return UnitConversion(*scale_offset, mismatch)
    if UnitConversion(*scale_offset).looks_wrong(
        *(decode_values(array.variable, array.name).values for array in (value, samples))
    ):
        warn(f"{mismatch}, but their numbers agree as they are, and are not converted. {_STALE_UNITS_ADVICE}")
        return UnitConversion()
    return UnitConversion(*scale_offset)


def variance_unit_factor(variance: object, samples: xr.DataArray) -> float:
    """The factor that converts an error variance to the square of the samples' unit; 1 if that is not known."""
    if (
        not isinstance(variance, xr.DataArray)
        or (unit := _unit(variance)) is None
        or (sample_unit := _unit(samples)) is None
    ):
        return 1.0
    if "1" in (unit, sample_unit):  # The unit "1" often stands for no unit at all.
        return 1.0
    to_squared = units.conversion(unit, f"({sample_unit})^2")
    to_unsquared = units.conversion(unit, sample_unit)
    # A dimensionless unit such as mg/kg also converts to its square, so only the spelling tells which is meant.
    if to_squared is not None and (to_unsquared is None or to_squared[0] == 1 or _SQUARE.search(unit)):
        return to_squared[0]
    # Squaring an array keeps its attributes, so an unsquared unit is suspect only if it differs from the samples'
    # unit, or comes straight from a file.
    if to_unsquared is not None and to_unsquared[0] != 1:
        warn(
            f"error_variance is in {unit!r}, and the samples in {sample_unit!r}. It is used as it is, in the square of "
            f"theirs. If it is a squared error in {unit!r}, set its units to '({unit})^2', and it is converted."
        )
    elif variance.encoding and to_unsquared is not None:
        warn(
            f"error_variance is in {unit!r}, like a standard error of {samples.name!r}, and is taken as a variance. "
            "If it is a standard error, square it. If not, mend its units."
        )
    return 1.0


def _unit(array: xr.DataArray) -> str | None:
    """An array's unit in canonical form, or None. The unit "1" is kept."""
    return "1" if str(array.attrs.get("units")).strip() == "1" else units.canonical(array.attrs.get("units"))


def _unit_may_come_from_axes(array: xr.DataArray, unit: str) -> bool:
    """Whether an array may have inherited its unit from arithmetic on its coordinates.

    That is assumed if a coordinate has the same unit, and the array has no file, standard name or long name.
    """
    has_provenance = array.encoding or array.attrs.keys() & {"standard_name", "long_name"}
    return not has_provenance and any(
        units.canonical(axis.attrs.get("units")) == unit for axis in array.coords.values()
    )
