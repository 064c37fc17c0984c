"""Values as numbers, with NaN for everything that is not data: CF sections 2.5.1 and 8.1, and the netCDF user guide."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr

from xkrig.data.cf.codes import end_codes
from xkrig.errors import KrigError, warn

_DEFAULT_FILL = float(netCDF4.default_fillvals["f8"])
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_DELETE_RANGE = "delete the attributes valid_range, valid_min and valid_max"
Limits = tuple[float, float]


def cleaned(
    variable: xr.Variable, name: Hashable, *, always_valid: Limits | None = None, codes: bool = False
) -> xr.Variable:
    """float64 values, unpacked, with fills and values outside the valid range as NaN. Lazy values stay lazy.

    Values within `always_valid` pass whatever the range says. With `codes`, undeclared ones draw a warning.
    """
    if variable.dtype.kind not in "fiub":
        raise KrigError(
            f"{name!r} has type {variable.dtype}, not real numbers. Convert it, or choose another variable."
        )
    clean = _Cleaner.of(variable, name, always_valid, codes)
    if variable.chunks is None:
        return xr.Variable(variable.dims, clean(variable.values))
    return xr.Variable(variable.dims, variable.data.map_blocks(clean, meta=np.empty((0,) * variable.ndim)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Cleaner:
    """What a variable's labels say of its numbers, in the terms in which xarray holds them."""

    name: Hashable
    unsigned: bool  # The numbers are signed, and stand for unsigned ones.
    fills: tuple[float, ...]
    slack: float  # half a step of the packing
    unpacked_by: Limits  # the scale and offset that xarray has applied
    readings: tuple[Limits, ...]  # of the valid range: none, one, or two where it may or may not be packed
    range_may_be_packed: Literal["no", "perhaps", "likely"]  # by a packing that xarray has forgotten
    packing: Limits  # the scale and offset that are still to be applied
    stored_kind: str | None  # of the numbers in the file, if xarray still knows
    codes: bool

    @classmethod
    def of(cls, variable: xr.Variable, name: Hashable, always_valid: Limits | None, codes: bool) -> "_Cleaner":
        attributes, encoding = variable.attrs, variable.encoding
        known = encoding.get("rasterio_dtype", encoding.get("dtype"))
        stored = np.dtype(variable.dtype if known is None else known)
        unsigned = str(attributes.get("_Unsigned", encoding.get("_Unsigned"))).lower() == "true" and stored.kind == "i"
        # xarray moves the packing to `encoding` once it has unpacked the values.
        scale, offset = _packing(encoding, name)

        def as_stored(value: object) -> np.ndarray:
            numbers = _numbers(value)
            return (
                np.where(np.isfinite(numbers) & (numbers < 0), numbers + 256.0**stored.itemsize, numbers)
                if unsigned
                else numbers
            )

        fills = [fill for key in ("_FillValue", "missing_value") for fill in as_stored(attributes.get(key, []))]
        declared = "_FillValue" in attributes or "_FillValue" in encoding
        if stored.kind == "f" and (scale, offset) != (1, 0):
            fills.append(_DEFAULT_FILL * scale + offset)
        elif known is not None and stored.kind in "iu" and stored.itemsize > 1 and not (declared or unsigned):
            fills.append(float(netCDF4.default_fillvals[stored.str[1:]]) * scale + offset)

        given = [attributes[key] for key in _RANGE_KEYS if key in attributes]
        typed = [np.asarray(own).dtype for own in given if isinstance(own, np.ndarray | np.generic)]
        whole = bool(given) and all(np.asarray(own).dtype.kind in "iu" for own in given)
        limits = _valid_range(attributes, name, as_stored if whole else _numbers)
        readings = [] if limits is None else [limits]
        if limits is not None and (scale, offset) != (1, 0) and whole == (stored.kind in "iu"):
            unpacked = np.sort(limits * scale + offset)
            from_zarr = bool({"compressor", "compressors"} & encoding.keys())  # Its attributes have no type.
            sure = all(own.itemsize == stored.itemsize for own in typed) if typed else from_zarr
            readings = [unpacked] if sure else [unpacked, limits] if typed else [np.sort([*unpacked, *limits])[[0, -1]]]
        elif limits is not None and (own := _packing(attributes, name)) != (1, 0) and not whole and stored.kind in "iu":
            readings = [np.sort((limits - own[1]) / own[0])]
        if always_valid is not None:
            readings = [np.array([min(low, always_valid[0]), max(high, always_valid[1])]) for low, high in readings]
        forgotten = whole and known is None and variable.dtype.kind == "f" and _packing(attributes, name) == (1, 0)
        return cls(
            name=name,
            unsigned=unsigned and variable.dtype.kind == "i",
            fills=tuple(map(float, fills)),
            slack=abs(scale) / 2 if (scale, offset) != (1, 0) and stored.kind in "iu" else 0.0,
            unpacked_by=(scale, offset),
            readings=tuple((float(low), float(high)) for low, high in readings),
            range_may_be_packed="no"
            if not forgotten
            else "likely"
            if any(own.itemsize < 8 for own in typed)
            else "perhaps",
            packing=_packing(attributes, name),
            stored_kind=None if known is None and variable.dtype.kind == "f" else stored.kind,
            codes=codes,
        )

    def __call__(self, block: np.ndarray) -> np.ndarray:
        values = np.array(block.view(block.dtype.str.replace("i", "u")) if self.unsigned else block, dtype=float)
        for fill in self.fills:
            values[np.abs(values - fill) <= self.slack + 2e-7 * abs(fill) * (block.dtype.kind == "f")] = np.nan
        if (huge := (values > 0.999 * _DEFAULT_FILL) | (values < -0.999 * _DEFAULT_FILL)).any():
            values[huge & (np.abs(values) < 1.001 * _DEFAULT_FILL)] = np.nan
        if self.readings:
            values[self._invalid(values)] = np.nan
        for code, far in end_codes(values) if self.codes else ():
            if far:
                warn(
                    f"{self.name!r} has the value {code:.10g}, far from the rest, and not declared as missing. "
                    f"It counts as data. If it marks a gap, mask it with .where(lambda v: v != {code:.10g})."
                )
        if self.packing == (1, 0):
            return values
        self._check_still_packed(values)
        return values * self.packing[0] + self.packing[1]

    def _invalid(self, values: np.ndarray) -> np.ndarray:
        outside = [(values < low - self.slack) | (values > high + self.slack) for low, high in self.readings]
        invalid, (low, high) = outside[0] & outside[-1], self.readings[0]
        subject = f"The valid range of {self.name!r}, {low:g} to {high:g},"
        if self.range_may_be_packed == "likely" and not _whole(values):
            warn(
                f"{subject} is in packed numbers, and xarray has lost the packing, so it is not applied. Select and "
                f"compute after the call, or mask the values yourself and {_DELETE_RANGE}."
            )
            return np.zeros(values.shape, bool)
        if self.slack and not self._of_this_packing(values[invalid]):
            warn(
                f"{subject} is not applied: some values have another packing, as where files were joined. "
                f"Mask each file yourself, and {_DELETE_RANGE}."
            )
            return np.zeros(values.shape, bool)
        if (outside[0] != outside[-1]).any():
            warn(
                f"{subject} has neither the packed nor the unpacked type, so what passes either reading is kept. "
                f"Mask them yourself, and {_DELETE_RANGE}."
            )
        if np.count_nonzero(invalid) > 0.2 * values.size:
            warn(f"{subject} leaves out much of it. If the values were converted, {_DELETE_RANGE}.")
        elif self.range_may_be_packed == "perhaps" and not _whole(values[invalid]):
            warn(f"{subject} leaves out some values, but may be in packed numbers. If so, {_DELETE_RANGE}.")
        return invalid

    def _of_this_packing(self, values: np.ndarray) -> bool:
        (scale, offset), known = self.unpacked_by, values[np.isfinite(values)]
        steps = (known - offset) / scale
        return bool((np.abs(steps - steps.round()) <= 0.01 + 3e-7 * (np.abs(known) + abs(offset)) / abs(scale)).all())

    def _check_still_packed(self, values: np.ndarray) -> None:
        """Arithmetic keeps the attributes, so floats may have been unpacked by hand."""
        remedy = "delete its attributes scale_factor and add_offset"
        if self.stored_kind != "f" and not _whole(values):
            raise KrigError(
                f"{self.name!r} says that it is packed, but its values are not whole numbers. If you have scaled it, "
                f"{remedy}. If not, open the file with mask_and_scale=True."
            )
        if self.stored_kind is None:
            warn(
                f"{self.name!r} is multiplied by its scale_factor, {self.packing[0]:g}. "
                f"If you have done so already, {remedy}."
            )


def _packing(labels: Mapping[Any, Any], name: Hashable) -> Limits:
    scale, offset = _numbers(labels.get("scale_factor", 1)), _numbers(labels.get("add_offset", 0))
    if scale.size != 1 or offset.size != 1 or not scale[0]:
        raise KrigError(
            f"The scale_factor and add_offset of {name!r} must each be one number. Unpack it yourself, and delete both."
        )
    return float(scale[0]), float(offset[0])


def _valid_range(
    attributes: Mapping[Any, Any], name: Hashable, read: Callable[[object], np.ndarray]
) -> np.ndarray | None:
    if not attributes.keys() & set(_RANGE_KEYS):
        return None
    ends = [
        read(attributes[key]) if key in attributes else [end]
        for key, end in (("valid_min", -np.inf), ("valid_max", np.inf))
    ]
    limits = read(attributes["valid_range"]) if "valid_range" in attributes else np.concatenate(ends)
    if limits.size == 2 and limits[0] <= limits[1]:
        return limits
    warn(f"The valid range of {name!r} is not two numbers in order, and is not applied. Mend it, or {_DELETE_RANGE}.")
    return None


def _numbers(value: object) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError):
        return np.asarray(value.replace(",", " ").split() if isinstance(value, str) else value, dtype=float).ravel()
    return np.empty(0)


def _whole(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool((known == np.round(known)).all())
