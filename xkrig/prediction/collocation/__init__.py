"""Least-squares collocation: any functionals in, any functional out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xkrig import functionals
from xkrig.aliases import ChunksLike, DriftLike, Labelled, MeanLike, PerPlace
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.sources import keeps_sources
from xkrig.data.inputs.targets import match_spaces
from xkrig.data.outputs.cell_methods import as_cell_means
from xkrig.data.outputs.fields import inherited
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.models.base import Model, check_linear
from xkrig.models.degree_variances import DegreeVariances
from xkrig.prediction.collocation.inputs import read_collocation
from xkrig.prediction.collocation.observations import (
    NoiseLike,
    Observations,
    read_functional,
    read_groups,
    recorded_noise,
)
from xkrig.prediction.collocation.running import run_functionals
from xkrig.prediction.pipeline import run
from xkrig.prediction.solvers.neighborhoods import Neighbors
from xkrig.prediction.stages.label import label
from xkrig.prediction.stages.options import Options, as_json
from xkrig.prediction.stages.read import read_each


class _Unset(float):
    """The default mean, which biased collocation estimates instead."""


_ZERO = _Unset(0.0)


@keeps_sources
def collocate(
    obj: xr.DataArray | Observations | Sequence[Observations],
    target: Labelled | None,
    model: Model | DegreeVariances,
    *,
    error_variance: PerPlace | None = None,
    error_covariance: NoiseLike | None = None,
    mean: MeanLike | None = _ZERO,
    drift: DriftLike | None = None,
    biased: bool = False,
    functional: Functional | str | None = None,
    match_covariance: bool = False,
    full_covariance: bool = False,
    neighbors: Neighbors = "all",
    name: str | None = None,
    variance: bool = True,
    chunks: ChunksLike = "auto",
) -> xr.Dataset:
    """Least-squares collocation. The result has `<name>` and `<name>_variance`, and is lazy unless matched.

    The estimate is `Cus (Cs + Cv)^-1 y`, where the covariances of the observed and the wanted functionals all
    follow from the model. See Kotsakis's equations (1) to (11), and his filter (31) for matching.

    Args:
        obj: Values of the field, or a list of `Observations` of any functionals of it.
        target: The places to predict at. For a `Combination` it only labels the rows, and may be None.
        model: The signal's covariance: a `Model` with a sill, or `DegreeVariances`.
        error_variance: White noise: a number, an array or a name.
        error_covariance: Correlated noise: a full matrix, or a `Model`.
        mean: The known mean, a number or a raster; None to fit a constant.
        drift: A trend to fit instead, as in `predict`.
        biased: Dermanis's biased predictor, with mu from `mean` or, if that is not given, from the data.
        functional: What to predict, from `xkrig.functionals`. By default the field's value or, of the
            gravity field, what the first observations are.
        match_covariance: Add `<name>_matched` and `<name>_matched_variance`: Kotsakis's de-smoothed field.
            Its attribute `variance_reached` is the share of the model's variance that it has.
        full_covariance: Add `<name>_covariance`, the errors' covariance between all targets.
        neighbors: As in `predict`, for values with white noise.
        name: The result's name. By default, that of the first observations.
        variance: False skips the variance.
        chunks: As in `predict`.

    Examples:
        >>> import xarray as xr, xkrig
        >>> height = xr.DataArray([2.0], {"x": [0.0]}, name="height")
        >>> result = height.krig.collocate(height, xkrig.Hirvonen(3, 10), error_variance=1)
        >>> result.height.values.round(3), result.height_variance.values.round(3)
        (array([1.5]), array([0.75]))
    """
    groups = read_groups(obj, error_variance, error_covariance)
    if not isinstance(model, Model | DegreeVariances):
        raise KrigError(
            f"collocate needs a Model or DegreeVariances, not a {type(model).__name__}. Fit one with da.krig.fit()."
        )
    check_linear(model, "Collocation")
    first = groups[0]
    wanted = first._kind if isinstance(model, DegreeVariances) and functional is None else read_functional(functional)
    options = Options(
        model=model,
        mean=_known_mean(mean, drift, biased),
        drift=drift,
        biased=biased,
        neighbors=neighbors,
        error_variance=first.error_variance,
        variance=variance,
        chunks=None if match_covariance else chunks,
    )
    values_alone = len(groups) == 1 and first._kind == wanted == functionals.Value() and first.error_covariance is None
    if values_alone and isinstance(model, Model) and target is not None and not (match_covariance or full_covariance):
        (estimate,) = run(read_each(match_spaces(first.da, target), options)[0])
    elif not isinstance(neighbors, str) or neighbors != "all":
        raise KrigError(
            "Functionals, correlated noise, matching and the full covariance use all observations. "
            'Leave neighbors="all".'
        )
    else:
        inputs = read_collocation(groups, target, model, wanted, options)
        estimate = run_functionals(inputs, model.to_json(), match_covariance, full_covariance)

    name = name or estimate.name
    attributes = _attributes(name, wanted, first, estimate.job.samples.layout.space.unit)
    if not isinstance(obj, xr.DataArray):
        attributes["xkrig_observations"] = as_json([_recorded(group) for group in groups])
    return label(
        [dataclasses.replace(estimate, name=name, attributes=attributes)],
        "Collocation",
        collocate,
        error_variance=error_variance,
        error_covariance=recorded_noise(first.error_covariance if isinstance(obj, xr.DataArray) else None),
        functional=repr(wanted),
        match_covariance=match_covariance,
        full_covariance=full_covariance,
        name=name,
    )


def _known_mean(mean: MeanLike | None, drift: DriftLike | None, biased: bool) -> MeanLike | None:
    """The mean of 0 gives way to a drift; by default, to the biased predictor's estimate too."""
    if Drift.of(drift) and not biased and getattr(mean, "ndim", 0) == 0 and not mean:
        return None
    if mean is _ZERO:
        return None if biased else 0.0
    return mean


def _attributes(name: str, wanted: Functional, first: Observations, length: str | None) -> dict[str, Any]:
    """Those of the predicted quantity, with the units that follow from the first observations."""
    if not (wanted._is_level and first._kind._is_level):
        return wanted._described(name, first._kind, first.da.attrs.get("units"), length)
    attributes = inherited(first.da.attrs, name)
    return as_cell_means(attributes, ["area"]) if wanted._is_mean else attributes


def _recorded(group: Observations) -> dict[str, object]:
    noise = {"error_variance": group.error_variance, "error_covariance": recorded_noise(group.error_covariance)}
    return {"functional": repr(group.functional), **noise}
