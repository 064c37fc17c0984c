"""What `drift=` asks for, and the columns that it stands for."""

import dataclasses
from typing import Any

import xarray as xr

from xkrig.errors import KrigError

_DEGREES = {"linear": 1, "quadratic": 2}


@dataclasses.dataclass(frozen=True)
class Drift:
    """A polynomial of the coordinates, and covariates by name or as rasters."""

    degree: int = 0
    covariates: tuple[str | xr.DataArray, ...] = ()

    @classmethod
    def of(cls, drift: Any) -> "Drift":
        """Read the argument."""
        parts = [] if drift is None else list(drift) if isinstance(drift, list | tuple) else [drift]
        for part in parts:
            if not isinstance(part, str | xr.DataArray):
                raise KrigError(
                    f'drift takes "linear", "quadratic", the name of a covariate, a raster, or a list of these, '
                    f"but has a {type(part).__name__}."
                )
        degrees = [_DEGREES.get(part, 0) if isinstance(part, str) else 0 for part in parts]
        return cls(max(degrees, default=0), tuple(p for p, degree in zip(parts, degrees, strict=True) if not degree))

    def __bool__(self) -> bool:
        return bool(self.degree or self.covariates)

    @property
    def covariate_names(self) -> list[str]:
        """A different name for each covariate."""
        names = [part if isinstance(part, str) else str(part.name or "covariate") for part in self.covariates]
        return [name if names.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(names, 1)]

    @property
    def words(self) -> list[str]:
        """The drift as it is recorded in results."""
        names = [part if isinstance(part, str) else f"raster:{part.name}" for part in self.covariates]
        return [name for name, degree in _DEGREES.items() if degree == self.degree] + names
