"""Empirical variograms and covariograms, direct and cross."""

import dataclasses
import functools
import itertools
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkrig import limits
from xkrig.aliases import ByVariable, DriftLike, Labelled, Variables
from xkrig.data.inputs.samples import Samples, read_samples
from xkrig.data.inputs.sources import records_sources
from xkrig.data.inputs.subsample import Subsample
from xkrig.data.inputs.time_axes import find_space_time_layout, varies_in_time
from xkrig.data.inputs.variables import argument_for_variable
from xkrig.data.outputs.fields import variance_attributes
from xkrig.errors import KrigError, check_choice, check_number
from xkrig.kernels.pairs import ABSOLUTE_DIFFERENCE, DIFFERENCES, PRODUCT, ROOT_DIFFERENCE
from xkrig.models.marginal import Marginal
from xkrig.models.transforms import TransformLike, parse_transform
from xkrig.status import with_status
from xkrig.variography.bins import Binning
from xkrig.variography.labels import variogram_dataset
from xkrig.variography.marginals import check_one_variable, check_values, fit_transform, to_latent
from xkrig.variography.pair_sums import (
    PairRequest,
    compute_tasks,
    lazy_residuals,
    power_couples,
    power_layers,
    sum_sample_pairs,
)
from xkrig.variography.pseudo import pseudo_cross_sums
from xkrig.variography.stored_variograms import LATEST_FORMAT, site_attributes, with_transform
from xkrig.variography.time_bins import TimeBins
from xkrig.variography.time_pairs import sum_time_pairs

_MAX_VALUES_IN_TIME = 4_000_000  # A record with more values is subsampled for a variogram with time lags.
_STATISTICS = {"matheron": DIFFERENCES, "cressie": ROOT_DIFFERENCE, "madogram": ABSOLUTE_DIFFERENCE}


@with_status
@records_sources
def variogram(
    obj: Labelled,
    bins: int | ArrayLike = 15,
    *,
    max_lag: float | None = None,
    lag_tolerance: float | None = None,
    directions: ArrayLike | None = None,
    tolerance: float = 22.5,
    bandwidth: float | None = None,
    estimator: Literal["matheron", "cressie", "madogram"] = "matheron",
    drift: DriftLike | None = None,
    pool: bool = True,
    variables: Variables | None = None,
    transform: TransformLike = None,
    time_lags: int | ArrayLike | None = None,
    pseudo: bool | None = None,
) -> xr.Dataset:
    """The empirical variogram: `gamma`, `distance`, `distance_std` and `pairs` on `([time_lag,] [direction,] lag)`.

    In each bin it is half the mean squared difference of the pairs, at their mean distance: Schaffrin and Uzun's
    equation (2.1).

    Args:
        obj: The samples. A Dataset gives direct and cross variograms, on two more dimensions, `first`
            and `second`; a cross variogram uses the sites that have both variables.
        bins: A count or edges. Bins are (lower, upper], and an empty one is NaN with 0 pairs.
        max_lag: The last edge. By default, a third of the diagonal of the samples' bounding box.
        lag_tolerance: The half-width of each bin about its centre. Bins may then overlap, or leave gaps.
        directions: Azimuths clockwise from north; in 3-D also (azimuth, dip) pairs.
        tolerance: The half-angle about each direction.
        bandwidth: The greatest distance from a direction's line.
        estimator: "matheron", Cressie and Hawkins's robust "cressie", or "madogram", which is half the
            mean absolute difference.
        drift: As in `predict`. The variogram is then that of each slice's least-squares residuals.
        pool: Pool the pairs of all slices. Otherwise the carried dimensions come first in the result.
        variables: The variables of a Dataset to use.
        transform: "log", "normal_score" or a `BoxCox`, for the variogram of the transformed values. A fitted
            power or table stays with it, and with any model that is fitted to it.
        time_lags: A count, or lags in days or as timedeltas. They add the dimension `time_lag`, and a first lag of
            0 for pairs at one place. By default, one variable whose time is marked gets lags that suit it, unless
            pool=False; True asks for those, and False for none.
        pseudo: Whether cross variograms are pseudo ones, of one variable at a pair's tail less the other at its head.
            By default, they are so for variables whose shared sites make no pair. The coordinate `pseudo` marks
            them.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> vario = z.krig.variogram([0, 1.5, 2.5])
        >>> vario.gamma.values.round(2), vario.pairs.values
        (array([2.33, 8.5 ]), array([3, 2]))
    """
    if time_lags is None:
        has_time = pool and isinstance(obj, xr.DataArray) and varies_in_time(obj)
    else:
        has_time = time_lags is not False
    layout = None
    if has_time:
        if isinstance(obj, xr.Dataset):
            raise KrigError("time_lags= is for one variable at a time. Select one, as in ds[name].krig.variogram(...).")
        obj, layout = find_space_time_layout(obj, "time_lags= asks for lags in time")
    subsample = Subsample(read_samples(obj, variables, drift=drift, layout=layout))
    samples = subsample.for_variograms
    binning = Binning.from_arguments(
        samples.without_time.sites, bins, max_lag, lag_tolerance, directions, tolerance, bandwidth, has_time
    )
    if isinstance(transform, str) and transform == "auto":
        raise KrigError(
            'transform="auto" needs a model to validate. Choose with model = da.krig.fit(transform="auto"), '
            "and give transform=model.transform."
        )
    marginal = Marginal(parse_transform(transform))
    if marginal:
        check_one_variable(obj)
        marginal = Marginal(fit_transform(marginal.transform, subsample))
        check_values(subsample.samples, marginal, subsample.extremes)
    is_multivariate = isinstance(obj, xr.Dataset)
    if pseudo and not is_multivariate:
        raise KrigError("pseudo=True is for cross variograms. Use a Dataset of several variables.")
    vario = compute_variogram(
        to_latent(samples, marginal), binning, estimator, is_multivariate, pool, time_lags, pseudo
    )
    return with_transform(vario, marginal.transform)


def compute_variogram(
    samples: Samples,
    binning: Binning,
    estimator: str,
    is_multivariate: bool,
    pool: bool,
    time_lags: int | ArrayLike | None = None,
    pseudo: bool | None = None,
) -> xr.Dataset:
    """The empirical variogram of samples that have been read, in these bins.

    If `is_multivariate`, it has the dimensions `first` and `second`. The other arguments are those of `variogram`.
    """
    statistic = _STATISTICS[check_choice("estimator", estimator, _STATISTICS)]
    variable_count = len(samples.values)
    if variable_count > 1 and statistic != DIFFERENCES:
        raise KrigError(
            f'Cross variograms have a sign, which {estimator!r} loses. Use "matheron", or one variable at a time.'
        )
    _require_memory(samples.without_time, binning, pool)
    occupied = samples.without_time.occupied_sites()
    is_pseudo = np.zeros((variable_count, variable_count), bool)
    time_bins = None
    if samples.layout.time is None:
        couples = tuple(itertools.combinations_with_replacement(range(variable_count), 2))
        sums, sampled_shares, bins = sum_sample_pairs(samples, binning, PairRequest(couples, statistic, pool), occupied)
        # Cross variograms are symmetric, so each couple of variables is summed once, and fills two cells of the matrix.
        sums = sums[[couples.index(tuple(sorted(couple))) for couple in np.ndindex(is_pseudo.shape)]]
        has_pairs = sums[..., 0].reshape(*is_pseudo.shape, -1).any(axis=2)
        is_pseudo = (~has_pairs if pseudo is None else pseudo) & ~np.eye(variable_count, dtype=bool)
        if is_pseudo.any():
            sums[is_pseudo.ravel()] = pseudo_cross_sums(samples, binning, is_pseudo, pool, occupied)
    else:
        subsample = Subsample(samples, _MAX_VALUES_IN_TIME)
        time_bins = TimeBins.from_argument(time_lags, subsample.excerpt.coordinates[-1].values, samples.is_time_stack)
        sums, sampled_shares, bins = sum_time_pairs(subsample, binning, time_bins, statistic)
        if pool:
            sums = sums.sum(axis=0, keepdims=True)
        sampled_shares = sampled_shares * subsample.excerpt.site_count / samples.site_count
        # A first bin, at a distance of 0, has the pairs at one place.
        binning = dataclasses.replace(binning, lower=np.append(0, binning.lower), upper=np.append(0, binning.upper))
    pairs = sums[..., 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[..., 3] / pairs
        gamma = mean**4 / (0.457 + 0.494 / pairs) / 2 if statistic == ROOT_DIFFERENCE else mean / 2
    direct = slice(None, None, variable_count + 1)
    gamma[direct] = np.maximum(gamma[direct], 0)  # An FFT's round-off can fall below 0.
    source_attributes = samples.fields[0].attrs if variable_count == 1 else {}
    attributes = variance_attributes(source_attributes, "semivariance")
    if statistic == ABSOLUTE_DIFFERENCE:
        attributes = {"long_name": "madogram"}
        if "units" in source_attributes:
            attributes["units"] = source_attributes["units"]
    result = variogram_dataset(
        samples, binning, bins, sums, sampled_shares, {"gamma": (gamma, attributes)}, is_multivariate, pool, time_bins
    )
    if is_pseudo.any():
        pseudo_attributes = {"long_name": "1 for a pseudo cross variogram"}
        result.coords["pseudo"] = ("first", "second"), is_pseudo.astype(np.int8), pseudo_attributes
        result.attrs["xkrig_format"] = LATEST_FORMAT
    return result.assign_attrs(
        xkrig_kind="variogram", estimator=estimator, **site_attributes(samples.without_time, occupied, binning, pool)
    )


@with_status
@records_sources
def covariogram(
    obj: Labelled,
    bins: int | ArrayLike = 15,
    *,
    max_lag: float | None = None,
    lag_tolerance: float | None = None,
    directions: ArrayLike | None = None,
    tolerance: float = 22.5,
    bandwidth: float | None = None,
    drift: DriftLike | None = None,
    pool: bool = True,
    variables: Variables | None = None,
    mean: ByVariable[float] | None = None,
) -> xr.Dataset:
    """The empirical `covariance` and `correlation` by lag. The other arguments are those of `variogram`.

    In each bin it is the mean product of the pairs less the product of their means: Al-Abdalla's equations (9) and
    (10).

    Along a direction, `first` is at a pair's tail and `second` at its head. With no direction, pairs are
    taken both ways. With `mean=None`, the means of the heads and of the tails in each bin are taken out;
    a number, or a dict by variable, is taken out instead, and 0 gives the homeogram.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> z.krig.covariogram([0, 1.5], mean=0).covariance.values.round(2)
        array([7.])
    """
    samples = Subsample(read_samples(obj, variables, drift=drift)).for_variograms
    binning = Binning.from_arguments(samples.sites, bins, max_lag, lag_tolerance, directions, tolerance, bandwidth)
    _require_memory(samples, binning, pool)
    occupied = samples.occupied_sites()
    variable_count = len(samples.values)
    if mean is None:  # Any level near the values keeps the sums precise.
        _, first_task = lazy_residuals(samples, center=False)[0]
        first_block = compute_tasks(samples, [first_task])[0].reshape(variable_count, -1)
        levels = np.nansum(first_block, axis=1) / np.maximum((~np.isnan(first_block)).sum(axis=1), 1)
    else:
        levels = np.array(
            [
                check_number(f"The mean of {field.name!r}", argument_for_variable(mean, field.name))
                for field in samples.fields
            ]
        )
    # Each variable's layers are its values to the powers 0, 1 and 2, so every sum is one of products.
    power_pairs = ((1, 1), (1, 0), (0, 1), (2, 0), (0, 2))
    couples = power_couples(power_pairs, np.ndindex(variable_count, variable_count))
    request = PairRequest(couples, PRODUCT, pool, functools.partial(power_layers, levels))
    sums, sampled_shares, kernel_bins = sum_sample_pairs(samples, binning, request, occupied)
    sums = sums.reshape(len(power_pairs), -1, *sums.shape[1:])
    with np.errstate(invalid="ignore", divide="ignore"):
        product, tail, head, tail_square, head_square = sums[..., 3] / sums[..., 0]
        if mean is None:
            product = product - tail * head
            tail_square = tail_square - tail**2
            head_square = head_square - head**2
        deviations = np.sqrt(tail_square * head_square)
        correlation = np.where(deviations > 0, product / deviations, np.nan).clip(-1, 1)
    source_attributes = samples.fields[0].attrs if variable_count == 1 else {}
    statistics = {
        "covariance": (product, variance_attributes(source_attributes, "covariance")),
        "correlation": (correlation, {"long_name": "correlation", "units": "1"}),
    }
    result = variogram_dataset(
        samples, binning, kernel_bins, sums[0], sampled_shares, statistics, isinstance(obj, xr.Dataset), pool
    )
    if directions is None:  # Each pair was taken both ways.
        result["pairs"].values = (result["pairs"].values + 1) // 2
    return result.assign_attrs(xkrig_kind="covariogram")


def _require_memory(samples: Samples, binning: Binning, pool: bool) -> None:
    """Refuse a variogram or a covariogram that has too many bins to fit in memory."""
    slice_count = 1 if pool else samples.slice_count
    cells = len(samples.values) ** 2 * slice_count * max(len(binning.directions), 1) * binning.lower.size
    limits.require_memory(
        400 * cells, f"A result with {cells:,} bins in all", "Use fewer bins, directions or variables, or pool=True."
    )
