"""Fit a gravity model by likelihood: its amplitude and depth, the reference field's error, and the noise.

Compact blocks of observations count as independent, and share one drift.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xkrig.aliases import Fixed
from xkrig.data.inputs.subsample import MIN_SAMPLES_TO_FIT, Subsample
from xkrig.errors import KrigError
from xkrig.geometry.tiles import compact_groups
from xkrig.kernels.blas import one_thread
from xkrig.models.degree_variances import EARTH_RADIUS, MAX_DEPTH, MIN_DEPTH, DegreeVariances
from xkrig.models.parameters import Address, with_parameters
from xkrig.models.report import Report
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.seeds import SEED
from xkrig.variography.fits.fisher_scoring import (
    PredictionErrors,
    maximize_likelihood,
    prediction_errors,
    variances_from_information,
    whiten,
)
from xkrig.variography.fits.fixed import held_values
from xkrig.variography.fits.parameter_space import Parameter, ParameterSpace
from xkrig.variography.fits.replicates import Replicates, group_replicates

_BLOCK_SIZE = 400  # observations
_MAX_BLOCKS = 48  # over all groups of slices
_MAX_PATTERNS = 8  # the most groups of slices, each with its pattern of gaps, that are used
_MAX_LOG_CHANGE = 25.0  # how far the logarithm of a variance may move from its start
_MIN_NOISE_SHARE = 1e-7  # the least noise, as a share of the values' variance


@dataclasses.dataclass(frozen=True)
class _Block:
    """A compact block of observations, which the likelihood treats as independent of the others."""

    placed: PlacedFunctionals
    noise: np.ndarray
    columns: np.ndarray  # (observation, column): the values of each slice, and then the drift


class _Likelihood:
    """The likelihood of a gravity model, as a function of its parameters by name.

    For degree variances that the user supplied, the amplitude is a factor on them.
    """

    def __init__(self, model: DegreeVariances, groups: list[list[_Block]], slices: list[int], restricted: bool) -> None:
        self.groups, self.slices, self.restricted = groups, slices, restricted
        self.base = model._with_report(None, reference_error=0.0)
        if model.depth is not None:
            self.base = DegreeVariances.tscherning_rapp(model.first_degree, amplitude=1, depth=MIN_DEPTH)
        self.signal = functools.lru_cache(maxsize=2)(self._signal)
        self.reference = None
        if model.first_degree > 2:
            shares = model._error_shares().tolist()
            self.reference = self._matrices(
                GravityField(DegreeVariances(shares, quantity=model.quantity, radius=model.radius))
            )

    def _matrices(self, field: GravityField) -> list[list[np.ndarray]]:
        """The field's covariance matrix in each block of each group."""
        return [[field.covariance(block.placed, block.placed) for block in group] for group in self.groups]

    def _signal(self, depth: float | None) -> list[list[np.ndarray]]:
        """The blocks' covariance matrices of the signal at this depth, for an amplitude of 1."""
        if depth is None:
            return self._matrices(GravityField(self.base))
        return self._matrices(GravityField(self.base, _lift(depth), _lift(MAX_DEPTH)))

    def errors(self, parameters: Mapping[str, float]) -> PredictionErrors:
        """The prediction errors under these parameters, from which the likelihood follows."""
        signal = self.signal(parameters.get("depth"))
        whitened = []
        for group_index, group in enumerate(self.groups):
            parts = []
            for block_index, block in enumerate(group):
                matrix = parameters["amplitude"] * signal[group_index][block_index]
                if self.reference is not None:
                    matrix += parameters["reference_error"] * self.reference[group_index][block_index]
                matrix[np.diag_indices(len(matrix))] += block.noise + parameters["noise"]
                parts.append(whiten(matrix, block.columns))
            columns, deviations = zip(*parts, strict=True)
            whitened.append((np.vstack(columns), np.concatenate(deviations)))
        return prediction_errors(whitened, self.slices, self.restricted)

    def starts(self, depth: float | None, variance: float) -> dict[str, float]:
        """Starting values that share out the values' `variance` between signal, reference error and noise."""
        starts = {"amplitude": variance / self.signal(depth)[0][0][0, 0], "noise": variance / 50}
        if self.reference is not None:
            starts["reference_error"] = variance / 5 / self.reference[0][0][0, 0]
        return starts if depth is None else starts | {"depth": depth}


def _lift(depth: float) -> float:
    """The `GravityField.lift` that moves the Bjerhammar sphere from the least depth down to `depth`."""
    return 2 * math.log((EARTH_RADIUS - MIN_DEPTH) / (EARTH_RADIUS - depth))


def fit_gravity(inputs: CollocationInputs, model: DegreeVariances, method: str, fixed: Fixed | None) -> DegreeVariances:
    """Fit the model to one set of observations. The noise is fitted too, unless they state an error variance."""
    samples, (observed,) = inputs.job.samples, inputs.method.observed
    held = held_values(model, fixed)
    if inputs.job.options.error_variance is not None:
        held.setdefault(Address("noise"), 0.0)
    base = with_parameters(model, held)
    held_by_name = {address.name: float(value) for address, value in held.items()}
    arrays = Subsample(samples).arrays
    replicates = group_replicates(samples.sites, arrays, samples.drift.degree, not samples.drift)[:_MAX_PATTERNS]
    if sum(group.degrees_of_freedom for group in replicates) < MIN_SAMPLES_TO_FIT:
        raise KrigError(f"A fit needs at least {MIN_SAMPLES_TO_FIT} values that vary about their drift. Give more.")
    variance = float(
        np.mean(np.concatenate([group.columns[:, : group.slice_count].ravel() for group in replicates]) ** 2)
    )
    groups = [_blocks(observed.placed, group, _MAX_BLOCKS // len(replicates)) for group in replicates]

    with one_thread():
        likelihood = _Likelihood(model, groups, [group.slice_count for group in replicates], method == "reml")
        starts = {
            name: start for name, start in likelihood.starts(base.depth, variance).items() if name not in held_by_name
        }
        space = ParameterSpace(base, tuple(_parameter(name, start, variance) for name, start in starts.items()))

        def errors_at(vectors: list[np.ndarray]) -> list[PredictionErrors]:
            free_values = (dict(zip(space.labels, space.decode(vector), strict=True)) for vector in vectors)
            return [likelihood.errors(held_by_name | values) for values in free_values]

        fit = maximize_likelihood(errors_at, space, np.log(list(starts.values())), tolerance=0.01, rounds=60)
        (errors,) = errors_at([fit.vector])
    if not np.isfinite(fit.objective):
        raise KrigError(
            "The covariance matrix of these observations is singular. Let the noise be fitted, or give more."
        )
    radii = np.linalg.norm(observed.placed.points[0][:, observed.placed.has_coordinates], axis=0)
    report = {
        "method": method,
        "objective": fit.objective,
        "rms": errors.rms,
        "standard_errors": space.standard_errors(fit.vector, variances_from_information(fit.information)),
        "samples": errors.standardized.size,
        "approximation": "exact" if all(len(group) == 1 for group in groups) else "blocks",
        "drift": samples.drift.term_names,
        "height": round(float(radii.mean() - model.radius), 3),
    }
    return fit.model._with_report(Report(report), noise_unit=observed.placed.functional._point_functional.unit)


def _parameter(name: str, start: float, variance: float) -> Parameter:
    """A free parameter on a log scale, for values that have this `variance`."""
    bounds = {"depth": (MIN_DEPTH, MAX_DEPTH), "noise": (_MIN_NOISE_SHARE * variance, 10 * variance)}
    lowest, highest = bounds.get(name, (start * math.exp(-_MAX_LOG_CHANGE), start * math.exp(_MAX_LOG_CHANGE)))
    return Parameter((Address(name),), 1.0, True, lowest, highest)


def _blocks(placed: PlacedFunctionals, group: Replicates, max_blocks: int) -> list[_Block]:
    """Split a group's observations into compact blocks.

    Past `max_blocks`, half that many are kept at random, and as many wider ones are made by thinning the rest.
    """
    blocks = compact_groups(group.points.T, _BLOCK_SIZE)
    if len(blocks) > max_blocks:
        random = np.random.default_rng(SEED)
        blocks = [blocks[position] for position in random.permutation(len(blocks))]
        rest = random.permutation(np.concatenate(blocks[max_blocks // 2 :]))[: max_blocks // 2 * _BLOCK_SIZE]
        blocks = blocks[: max_blocks // 2] + [
            rest[members] for members in compact_groups(group.points[rest].T, _BLOCK_SIZE)
        ]
    return [
        _Block(placed.take(group.site_indices[members]), group.noise[members], group.columns[members])
        for members in blocks
    ]
