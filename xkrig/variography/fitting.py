"""Least-squares fits to a variogram: of one model, of a coregionalization, and of several families to compare."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from xkrig.aliases import ByVariable, Fixed, PerPlace
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.subsample import Subsample
from xkrig.errors import KrigError, check_choice
from xkrig.geometry.space import Space
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.marginal import Marginal
from xkrig.models.structure import FAMILIES, family_by_name
from xkrig.refusals import given
from xkrig.status import with_status
from xkrig.variography.bins import Binning
from xkrig.variography.empirical import compute_variogram
from xkrig.variography.fits.binned import BinnedFit
from xkrig.variography.fits.coregionalization import fit_coregionalization
from xkrig.variography.marginals import check_transformable
from xkrig.variography.stored_variograms import is_cross_variogram, is_variogram, recorded_transform

# The argument `model` of a fit: "auto", a family's name, a list of names to nest, or a model to start from.
ModelStart: TypeAlias = str | Sequence[str] | Model | Coregionalization
BinnedMethod: TypeAlias = Literal["ols", "wls", "wls-empirical", "gls", "tls", "tls-svd"]
LagError: TypeAlias = float | ArrayLike | xr.DataArray


def fit_default_variogram(
    samples: Samples,
    model: ModelStart,
    method: str = "wls",
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    lag_error: LagError | None = None,
    *,
    is_multivariate: bool,
) -> Model | Coregionalization:
    """Compute the samples' variogram in the default bins, and fit it. `is_multivariate` asks for cross variograms."""
    samples = Subsample(samples).for_variograms
    mean_noise = [
        float(noise.where(values.notnull()).mean()) for noise, values in zip(samples.noise, samples.values, strict=True)
    ]
    error_variance = dict(zip(samples.names, mean_noise, strict=True)) if is_multivariate else mean_noise[0]
    directions = _anisotropy_directions(samples.layout.space) if anisotropy else None
    binning = Binning.from_arguments(
        samples.without_time.sites,
        bins=15,
        max_lag=None,
        lag_tolerance=None,
        directions=directions,
        tolerance=22.5,
        bandwidth=None,
        has_time=samples.layout.time is not None,
    )
    vario = compute_variogram(samples, binning, "matheron", is_multivariate, pool=True)
    return fit_variogram(vario, model, method, anisotropy, fixed, error_variance, lag_error)


def _anisotropy_directions(space: Space) -> list[tuple[int, int]]:
    """Directions (azimuth, dip) that are enough to determine any anisotropy in this space."""
    if space.section:
        return [(90, 0), (90, 45), (90, 90), (90, -45)]
    horizontal = [(0, 0), (45, 0), (90, 0), (135, 0)]
    steep = [(0, 90), (0, 45), (90, 45), (180, 45), (270, 45)]
    return horizontal + steep if space.has_vertical else horizontal


def check_lag_error(lag_error: object, method: str | None) -> None:
    """Refuse `lag_error` for any method but "tls", which alone uses it."""
    if lag_error is not None and method != "tls":
        raise KrigError('lag_error weighs the shifts of method="tls", and no other method has any. Leave it out.')


def fit_variogram(
    vario: xr.Dataset,
    model: ModelStart,
    method: str,
    anisotropy: bool | None,
    fixed: Fixed | None,
    error_variance: ByVariable[PerPlace] | None,
    lag_error: LagError | None,
) -> Model | Coregionalization:
    """Fit a `Model` to a direct variogram, or a `Coregionalization` to cross variograms."""
    with one_thread():
        if is_cross_variogram(vario):
            return fit_coregionalization(vario, model, method, anisotropy, fixed, error_variance)
        if isinstance(model, Coregionalization):
            raise KrigError("A Coregionalization is fitted to cross variograms. Select one variable, as model[name].")
        return BinnedFit(vario, method, anisotropy, fixed, error_variance, lag_error).fit(model)


@with_status
@records_sources
def compare_models(
    vario: xr.Dataset,
    families: Sequence[str] | None = None,
    *,
    method: BinnedMethod = "wls",
    anisotropy: bool | None = None,
    fixed: Fixed | None = None,
    error_variance: ByVariable[PerPlace] | None = None,
    lag_error: LagError | None = None,
    rank_by: Literal["objective", "rms"] = "objective",
) -> xr.Dataset:
    """Fit each family, or all of them, to a variogram, and rank them on the dimension `family`.

    The ranking is by the fit's objective or, with `rank_by="rms"`, by the RMS misfit as in Al-Abdalla's Table 1.

    The result has `nugget`, `psill`, `range`, `practical_range`, `objective`, `rms`, `valid` (in the
    data's dimension) and `model` (JSON). The other arguments are those of `fit`.

    Examples:
        >>> import numpy as np, xarray as xr, xkrig
        >>> x = np.arange(400.0)
        >>> vario = xr.DataArray(np.sin(x / 20), {"x": x}).krig.variogram(max_lag=60)
        >>> str(vario.krig.compare_models(["spherical", "cubic"]).family.values[0])
        'cubic'
    """
    if not is_variogram(vario):
        raise KrigError("compare_models takes a variogram. Compute one with .krig.variogram().")
    if "time_lag" in vario.dims:
        raise KrigError("compare_models ranks families in space. Select the time lag 0, with .sel(time_lag=0).")
    check_lag_error(lag_error, method)
    check_choice("rank_by", rank_by, ("objective", "rms"))
    if isinstance(families, str):
        families = [families]
    names = list(dict.fromkeys(family_by_name(name).family for name in (FAMILIES if families is None else families)))
    marginal = Marginal(recorded_transform(vario))
    check_transformable(marginal.transform, given(error_variance=error_variance))
    with one_thread():
        table = BinnedFit(vario, method, anisotropy, fixed, error_variance, lag_error).compare(names, marginal)
    return table if rank_by == "objective" else table.sortby("rms").assign_attrs(rank_by=rank_by)
