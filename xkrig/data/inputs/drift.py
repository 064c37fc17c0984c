"""Parse the `drift=` argument."""

import dataclasses
from typing import Any

import xarray as xr

from xkrig.errors import KrigError

_DEGREES = {"linear": 1, "quadratic": 2}


@dataclasses.dataclass(frozen=True)
class Drift:
    """The terms of a drift: a polynomial in the coordinates, and external covariates."""

    degree: int = 0  # the polynomial's degree: 0, 1 or 2
    covariates: tuple[str | xr.DataArray, ...] = ()  # each a variable's name or a raster

    @classmethod
    def parse(cls, drift: Any) -> "Drift":
        """Parse `drift=`: None, "linear", "quadratic", a covariate's name, a raster, or a list of these."""
        if drift is None:
            terms = []
        elif isinstance(drift, list | tuple):
            terms = list(drift)
        else:
            terms = [drift]
        for term in terms:
            if not isinstance(term, str | xr.DataArray):
                raise KrigError(
                    f'drift takes "linear", "quadratic", the name of a covariate, a raster, or a list of these, '
                    f"but has a {type(term).__name__}."
                )
        degrees = [_DEGREES.get(term, 0) if isinstance(term, str) else 0 for term in terms]
        covariates = tuple(term for term, degree in zip(terms, degrees, strict=True) if not degree)
        return cls(max(degrees, default=0), covariates)

    def __bool__(self) -> bool:
        return bool(self.degree or self.covariates)

    @property
    def covariate_names(self) -> list[str]:
        """A unique name for each covariate. Repeated names get a number."""
        names = [term if isinstance(term, str) else str(term.name or "covariate") for term in self.covariates]
        return [name if names.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(names, 1)]

    @property
    def term_names(self) -> list[str]:
        """The names of the drift's terms as results record them, such as ["linear", "raster:elevation"]."""
        names = [term if isinstance(term, str) else f"raster:{term.name}" for term in self.covariates]
        return [name for name, degree in _DEGREES.items() if degree == self.degree] + names
