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
from xkrig.models.transforms import TransformLike, read_transform
from xkrig.status import with_status
from xkrig.variography.bins import Binning
from xkrig.variography.labels import labelled
from xkrig.variography.marginals import as_latent, check_one_variable, check_values, fitted_transform
from xkrig.variography.pair_sums import Request, lazy_values, pair_sums, powers, run
from xkrig.variography.pseudo import pseudo_sums
from xkrig.variography.stored import LAST_FORMAT, site_attributes, with_transform
from xkrig.variography.time_bins import TimeBins
from xkrig.variography.time_pairs import time_pair_sums

_VALUES_IN_TIME = 4_000_000  # A longer record is sampled.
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
        variables: Of a Dataset.
        transform: "log", "normal_score" or a `BoxCox`, for the variogram of the transformed values. A fitted
            power or table stays with it, and with any model that is fitted to it.
        time_lags: A count, or lags in days or as timedeltas. They add the dimension `time_lag`, and a first lag of
            0 for pairs at one place. By default, one variable whose time is marked gets lags that suit it, unless
            pool=False; True asks for those, and False for none.
        pseudo: Whether cross variograms are pseudo ones, of one variable at a pair's tail less the other at its head.
            By default, those are of variables whose shared sites make no pair. The coordinate `pseudo` marks them.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> vario = z.krig.variogram([0, 1.5, 2.5])
        >>> vario.gamma.values.round(2), vario.pairs.values
        (array([2.33, 8.5 ]), array([3, 2]))
    """
    layout = None
    if time_lags is not False and (
        time_lags is not None or (pool and isinstance(obj, xr.DataArray) and varies_in_time(obj))
    ):
        if isinstance(obj, xr.Dataset):
            raise KrigError("time_lags= is for one variable at a time. Select one, as in ds[name].krig.variogram(...).")
        obj, layout = find_space_time_layout(obj, "time_lags= asks for lags in time")
    overview = Subsample(read_samples(obj, variables, drift=drift, layout=layout))
    samples = overview.for_variograms
    binning = Binning.of(
        samples.without_time.sites, bins, max_lag, lag_tolerance, directions, tolerance, bandwidth, layout is not None
    )
    if isinstance(transform, str) and transform == "auto":
        raise KrigError(
            'transform="auto" needs a model to validate. Choose with model = da.krig.fit(transform="auto"), '
            "and give transform=model.transform."
        )
    marginal = Marginal(read_transform(transform))
    if marginal:
        check_one_variable(obj)
        marginal = Marginal(fitted_transform(marginal.transform, overview))
        check_values(overview.samples, marginal, overview.extremes)
    several = isinstance(obj, xr.Dataset)
    if pseudo and not several:
        raise KrigError("pseudo=True is for cross variograms. Use a Dataset of several variables.")
    vario = variogram_of(as_latent(samples, marginal), binning, estimator, several, pool, time_lags, pseudo)
    return with_transform(vario, marginal.transform)


def variogram_of(
    samples: Samples,
    binning: Binning,
    estimator: str,
    several: bool,
    pool: bool,
    time_lags: int | ArrayLike | None = None,
    pseudo: bool | None = None,
) -> xr.Dataset:
    """`variogram`, of samples and bins that have been read."""
    statistic = _STATISTICS[check_choice("estimator", estimator, _STATISTICS)]
    size = len(samples.values)
    if size > 1 and statistic != DIFFERENCES:
        raise KrigError(
            f'Cross variograms have a sign, which {estimator!r} loses. Use "matheron", or one variable at a time.'
        )
    couples = tuple(itertools.combinations_with_replacement(range(size), 2))
    occupied, overview, time_bins = (
        _checked(samples.without_time, binning, pool),
        Subsample(samples, _VALUES_IN_TIME),
        None,
    )
    apart = np.zeros((size, size), bool)
    if samples.layout.time is None:
        sums, shares, used = pair_sums(samples, binning, Request(couples, statistic, pool), occupied)
        sums = sums[[couples.index((min(a, b), max(a, b))) for a, b in np.ndindex(size, size)]]
        paired = sums[..., 0].reshape(size, size, -1).any(axis=2)
        apart = (~paired if pseudo is None else pseudo) & ~np.eye(size, dtype=bool)
        if apart.any():
            sums[apart.ravel()] = pseudo_sums(samples, binning, apart, pool, occupied)
    else:
        time_bins = TimeBins.of(time_lags, overview.excerpt.coordinates[-1].values, samples.is_time_stack)
        sums, shares, used = time_pair_sums(overview, binning, time_bins, statistic)
        sums, shares = (
            sums.sum(axis=0, keepdims=True) if pool else sums,
            shares * overview.excerpt.site_count / samples.site_count,
        )
        binning = dataclasses.replace(binning, lower=np.append(0, binning.lower), upper=np.append(0, binning.upper))
    pairs = sums[..., 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums[..., 3] / pairs
        gamma = mean**4 / (0.457 + 0.494 / pairs) / 2 if statistic == ROOT_DIFFERENCE else mean / 2
    gamma[:: size + 1] = np.maximum(gamma[:: size + 1], 0)  # An FFT's round-off can fall below 0.
    source = samples.fields[0].attrs if size == 1 else {}
    described = variance_attributes(source, "semivariance")
    if statistic == ABSOLUTE_DIFFERENCE:
        described = {"long_name": "madogram"} | {key: source[key] for key in ("units",) if key in source}
    result = labelled(samples, binning, used, sums, shares, {"gamma": (gamma, described)}, several, pool, time_bins)
    if apart.any():
        about = {"long_name": "1 for a pseudo cross variogram"}
        result.coords["pseudo"] = ("first", "second"), apart.astype(np.int8), about
        result.attrs["xkrig_format"] = LAST_FORMAT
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
    taken both ways. With `mean=None`, each bin's own means of heads and of tails are taken out; a number,
    or a dict by variable, is taken out instead, and 0 gives the homeogram.

    Examples:
        >>> import xarray as xr, xkrig
        >>> z = xr.DataArray([0.0, 1.0, 3.0, 6.0], {"x": [0.0, 1.0, 2.0, 3.0]}, name="z")
        >>> z.krig.covariogram([0, 1.5], mean=0).covariance.values.round(2)
        array([7.])
    """
    samples, several = Subsample(read_samples(obj, variables, drift=drift)).for_variograms, isinstance(obj, xr.Dataset)
    binning = Binning.of(samples.sites, bins, max_lag, lag_tolerance, directions, tolerance, bandwidth)
    occupied, size = _checked(samples, binning, pool), len(samples.values)
    if mean is None:  # Any level near the values keeps the sums precise.
        firsts = run(samples, [lazy_values(samples, centre=False)[0][1]])[0].reshape(size, -1)
        levels = np.nansum(firsts, axis=1) / np.maximum((~np.isnan(firsts)).sum(axis=1), 1)
    else:
        levels = np.array(
            [check_number(f"The mean of {f.name!r}", argument_for_variable(mean, f.name)) for f in samples.fields]
        )
    # Each variable's layers are its values to the powers 0, 1 and 2, so every sum is one of products.
    orders = ((1, 1), (1, 0), (0, 1), (2, 0), (0, 2))
    couples = tuple((3 * a + p, 3 * b + q) for p, q in orders for a, b in np.ndindex(size, size))
    sums, shares, used = pair_sums(
        samples, binning, Request(couples, PRODUCT, pool, functools.partial(powers, levels)), occupied
    )
    sums = sums.reshape(len(orders), -1, *sums.shape[1:])
    with np.errstate(invalid="ignore", divide="ignore"):
        product, tail, head, tail_square, head_square = sums[..., 3] / sums[..., 0]
        if mean is None:
            product, tail_square, head_square = (product - tail * head, tail_square - tail**2, head_square - head**2)
        spread = np.sqrt(tail_square * head_square)
        correlation = np.where(spread > 0, product / spread, np.nan).clip(-1, 1)
    found = {
        "covariance": (product, variance_attributes(samples.fields[0].attrs if size == 1 else {}, "covariance")),
        "correlation": (correlation, {"long_name": "correlation", "units": "1"}),
    }
    result = labelled(samples, binning, used, sums[0], shares, found, several, pool)
    if directions is None:
        result["pairs"].values = (result["pairs"].values + 1) // 2
    return result.assign_attrs(xkrig_kind="covariogram")


def _checked(samples: Samples, binning: Binning, pool: bool) -> np.ndarray:
    cells = (
        len(samples.values) ** 2
        * (1 if pool else samples.slice_count)
        * max(len(binning.directions), 1)
        * binning.lower.size
    )
    limits.require_memory(
        400 * cells, f"A result with {cells:,} bins in all", "Use fewer bins, directions or variables, or pool=True."
    )
    return samples.occupied_sites()
