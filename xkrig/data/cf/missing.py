"""Decode packed and missing values into floats with NaN, by CF sections 2.5.1 and 8.1 and the netCDF user guide."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr

from xkrig.data.cf.codes import find_missing_codes
from xkrig.errors import KrigError, warn

_DEFAULT_FILL = float(netCDF4.default_fillvals["f8"])
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_DELETE_RANGE_ADVICE = "delete the attributes valid_range, valid_min and valid_max"
Limits = tuple[float, float]  # the lowest and the highest valid value
Packing = tuple[float, float]  # scale_factor and add_offset


def decode_values(
    variable: xr.Variable, name: Hashable, *, always_valid: Limits | None = None, warn_codes: bool = False
) -> xr.Variable:
    """Return a variable as unpacked float64, with NaN for fill values and for values outside its valid range.

    Lazy values stay lazy, and attributes are dropped. Values within `always_valid` are kept whatever the valid range
    says. With `warn_codes`, undeclared missing-value codes such as -9999 draw a warning. `name` is for messages.
    """
    if variable.dtype.kind not in "fiub":
        raise KrigError(
            f"{name!r} has type {variable.dtype}, not real numbers. Convert it, or choose another variable."
        )
    decode = _Decoder.from_variable(variable, name, always_valid, warn_codes)
    if variable.chunks is None:
        return xr.Variable(variable.dims, decode(variable.values))
    return xr.Variable(variable.dims, variable.data.map_blocks(decode, meta=np.empty((0,) * variable.ndim)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Decoder:
    """Decodes blocks of one variable. Fill values and valid ranges are on the scale of the values in memory."""

    name: Hashable
    unsigned: bool  # whether the values are signed integers that stand for unsigned ones
    fills: tuple[float, ...]
    tolerance: float  # half a step of the integer packing; 0 if xarray has unpacked no integers
    applied_packing: Packing  # the packing that xarray has already undone
    valid_ranges: tuple[Limits, ...]  # none, one, or two if it is unclear whether the range is packed
    range_may_be_packed: Literal["no", "perhaps", "likely"]  # whether it is in a packing that xarray has lost
    pending_packing: Packing  # the packing that is still to be undone
    stored_kind: str | None  # numpy's kind of the type in the file, if xarray still knows it
    warn_codes: bool  # whether to warn of undeclared missing-value codes

    @classmethod
    def from_variable(
        cls, variable: xr.Variable, name: Hashable, always_valid: Limits | None, warn_codes: bool
    ) -> "_Decoder":
        """Read the packing, the fill values and the valid range from a variable's attributes and encoding."""
        attributes, encoding = variable.attrs, variable.encoding
        file_dtype = encoding.get("rasterio_dtype", encoding.get("dtype"))
        stored = np.dtype(variable.dtype if file_dtype is None else file_dtype)
        unsigned = str(attributes.get("_Unsigned", encoding.get("_Unsigned"))).lower() == "true" and stored.kind == "i"
        # xarray moves the packing to `encoding` once it has unpacked the values.
        scale, offset = _read_packing(encoding, name)

        def as_stored(value: object) -> np.ndarray:
            """Parse an attribute's numbers, and wrap negative ones round if the variable is unsigned."""
            numbers = _parse_numbers(value)
            if unsigned:
                return np.where(np.isfinite(numbers) & (numbers < 0), numbers + 256.0**stored.itemsize, numbers)
            return numbers

        fills = [fill for key in ("_FillValue", "missing_value") for fill in as_stored(attributes.get(key, []))]
        has_fill = "_FillValue" in attributes or "_FillValue" in encoding
        if stored.kind == "f" and (scale, offset) != (1, 0):
            fills.append(_DEFAULT_FILL * scale + offset)
        elif file_dtype is not None and stored.kind in "iu" and stored.itemsize > 1 and not (has_fill or unsigned):
            fills.append(float(netCDF4.default_fillvals[stored.str[1:]]) * scale + offset)

        # The type of the valid range tells whether it is in packed or in unpacked numbers.
        range_values = [attributes[key] for key in _RANGE_KEYS if key in attributes]
        range_dtypes = [np.asarray(value).dtype for value in range_values if isinstance(value, np.ndarray | np.generic)]
        integer_range = bool(range_values) and all(np.asarray(value).dtype.kind in "iu" for value in range_values)
        limits = _read_valid_range(attributes, name, as_stored if integer_range else _parse_numbers)
        pending_packing = _read_packing(attributes, name)
        valid_ranges = [] if limits is None else [limits]
        if limits is not None and (scale, offset) != (1, 0) and integer_range == (stored.kind in "iu"):
            unpacked = np.sort(limits * scale + offset)
            from_zarr = bool({"compressor", "compressors"} & encoding.keys())  # Zarr's attributes have no type.
            is_packed = all(dtype.itemsize == stored.itemsize for dtype in range_dtypes) if range_dtypes else from_zarr
            if is_packed:
                valid_ranges = [unpacked]
            elif range_dtypes:
                valid_ranges = [unpacked, limits]
            else:
                valid_ranges = [np.sort([*unpacked, *limits])[[0, -1]]]
        elif limits is not None and pending_packing != (1, 0) and not integer_range and stored.kind in "iu":
            valid_ranges = [np.sort((limits - pending_packing[1]) / pending_packing[0])]
        if always_valid is not None:
            valid_ranges = [
                np.array([min(low, always_valid[0]), max(high, always_valid[1])]) for low, high in valid_ranges
            ]

        range_may_be_packed: Literal["no", "perhaps", "likely"] = "no"
        if integer_range and file_dtype is None and variable.dtype.kind == "f" and pending_packing == (1, 0):
            range_may_be_packed = "likely" if any(dtype.itemsize < 8 for dtype in range_dtypes) else "perhaps"
        return cls(
            name=name,
            unsigned=unsigned and variable.dtype.kind == "i",
            fills=tuple(map(float, fills)),
            tolerance=abs(scale) / 2 if (scale, offset) != (1, 0) and stored.kind in "iu" else 0.0,
            applied_packing=(scale, offset),
            valid_ranges=tuple((float(low), float(high)) for low, high in valid_ranges),
            range_may_be_packed=range_may_be_packed,
            pending_packing=pending_packing,
            stored_kind=None if file_dtype is None and variable.dtype.kind == "f" else stored.kind,
            warn_codes=warn_codes,
        )

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """Decode one block of values."""
        values = np.array(block.view(block.dtype.str.replace("i", "u")) if self.unsigned else block, dtype=float)
        for fill in self.fills:
            values[np.abs(values - fill) <= self.tolerance + 2e-7 * abs(fill) * (block.dtype.kind == "f")] = np.nan
        if (huge := (values > 0.999 * _DEFAULT_FILL) | (values < -0.999 * _DEFAULT_FILL)).any():
            values[huge & (np.abs(values) < 1.001 * _DEFAULT_FILL)] = np.nan
        if self.valid_ranges:
            values[self._outside_valid_range(values)] = np.nan
        for code, is_outlier in find_missing_codes(values) if self.warn_codes else ():
            if is_outlier:
                warn(
                    f"{self.name!r} has the value {code:.10g}, far from the rest, and not declared as missing. "
                    f"It counts as data. If it marks a gap, mask it with .where(lambda v: v != {code:.10g})."
                )
        if self.pending_packing == (1, 0):
            return values
        self._check_still_packed(values)
        return values * self.pending_packing[0] + self.pending_packing[1]

    def _outside_valid_range(self, values: np.ndarray) -> np.ndarray:
        """Mask the values outside the valid range. Warns where the range looks wrong, and may then not apply it."""
        outside = [
            (values < low - self.tolerance) | (values > high + self.tolerance) for low, high in self.valid_ranges
        ]
        invalid = outside[0] & outside[-1]
        low, high = self.valid_ranges[0]
        subject = f"The valid range of {self.name!r}, {low:g} to {high:g},"
        if self.range_may_be_packed == "likely" and not _all_integers(values):
            warn(
                f"{subject} is in packed numbers, and xarray has lost the packing, so it is not applied. Select and "
                f"compute after the call, or mask the values yourself and {_DELETE_RANGE_ADVICE}."
            )
            return np.zeros(values.shape, bool)
        if self.tolerance and not self._fits_packing(values[invalid]):
            warn(
                f"{subject} is not applied: some values have another packing, as where files were joined. "
                f"Mask each file yourself, and {_DELETE_RANGE_ADVICE}."
            )
            return np.zeros(values.shape, bool)
        if (outside[0] != outside[-1]).any():
            warn(
                f"{subject} has neither the packed nor the unpacked type, so what passes either reading is kept. "
                f"Mask them yourself, and {_DELETE_RANGE_ADVICE}."
            )
        if np.count_nonzero(invalid) > 0.2 * values.size:
            warn(f"{subject} leaves out much of it. If the values were converted, {_DELETE_RANGE_ADVICE}.")
        elif self.range_may_be_packed == "perhaps" and not _all_integers(values[invalid]):
            warn(f"{subject} leaves out some values, but may be in packed numbers. If so, {_DELETE_RANGE_ADVICE}.")
        return invalid

    def _fits_packing(self, values: np.ndarray) -> bool:
        """Whether all values fall on whole steps of the packing that xarray has undone."""
        scale, offset = self.applied_packing
        finite = values[np.isfinite(values)]
        steps = (finite - offset) / scale
        return bool((np.abs(steps - steps.round()) <= 0.01 + 3e-7 * (np.abs(finite) + abs(offset)) / abs(scale)).all())

    def _check_still_packed(self, values: np.ndarray) -> None:
        """Refuse, or warn of, values that the user may have unpacked already: arithmetic keeps the attributes."""
        remedy = "delete its attributes scale_factor and add_offset"
        if self.stored_kind != "f" and not _all_integers(values):
            raise KrigError(
                f"{self.name!r} says that it is packed, but its values are not whole numbers. If you have scaled it, "
                f"{remedy}. If not, open the file with mask_and_scale=True."
            )
        if self.stored_kind is None:
            warn(
                f"{self.name!r} is multiplied by its scale_factor, {self.pending_packing[0]:g}. "
                f"If you have done so already, {remedy}."
            )


def _read_packing(metadata: Mapping[Any, Any], name: Hashable) -> Packing:
    """Read scale_factor and add_offset from attributes or an encoding. They default to 1 and 0."""
    scale, offset = _parse_numbers(metadata.get("scale_factor", 1)), _parse_numbers(metadata.get("add_offset", 0))
    if scale.size != 1 or offset.size != 1 or not scale[0]:
        raise KrigError(
            f"The scale_factor and add_offset of {name!r} must each be one number. Unpack it yourself, and delete both."
        )
    return float(scale[0]), float(offset[0])


def _read_valid_range(
    attributes: Mapping[Any, Any], name: Hashable, parse: Callable[[object], np.ndarray]
) -> np.ndarray | None:
    """Read the valid range as (low, high). Returns None if it is absent or, with a warning, malformed."""
    if not attributes.keys() & set(_RANGE_KEYS):
        return None
    ends = [
        parse(attributes[key]) if key in attributes else [end]
        for key, end in (("valid_min", -np.inf), ("valid_max", np.inf))
    ]
    limits = parse(attributes["valid_range"]) if "valid_range" in attributes else np.concatenate(ends)
    if limits.size == 2 and limits[0] <= limits[1]:
        return limits
    warn(
        f"The valid range of {name!r} is not two numbers in order, and is not applied. "
        f"Mend it, or {_DELETE_RANGE_ADVICE}."
    )
    return None


def _parse_numbers(value: object) -> np.ndarray:
    """Parse an attribute, which may be text, as a 1-D array of floats. It is empty if that fails."""
    with contextlib.suppress(ValueError, TypeError):
        return np.asarray(value.replace(",", " ").split() if isinstance(value, str) else value, dtype=float).ravel()
    return np.empty(0)


def _all_integers(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool((finite == np.round(finite)).all())
