"""Fit a gravity model by likelihood: its amplitude and depth, the reference field's error, and the noise.

Compact blocks of observations count as independent, and share one drift.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xkrig.aliases import Fixed
from xkrig.data.inputs.overview import FEWEST_SAMPLES, Overview
from xkrig.errors import KrigError, choice, number
from xkrig.geometry.tiles import compact_groups
from xkrig.kernels.blas import one_thread
from xkrig.models.degree_variances import GREATEST_DEPTH, LEAST_DEPTH, RADIUS, DegreeVariances
from xkrig.models.report import Report
from xkrig.prediction.collocation.fields import PlacedFunctionals
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.inputs import CollocationInputs
from xkrig.seeds import SEED
from xkrig.variography.fits.replicates import Replicates, gather
from xkrig.variography.fits.scoring import Errors, errors_of, maximum, variances_of, whitened_by

_BLOCK, _MOST_BLOCKS, _MOST_PATTERNS = 400, 48, 8
_NAMES = ("amplitude", "depth", "reference_error", "noise")
_SPAN = 25.0  # How far the logarithm of a variance may move.
_TRACE = 1e-7  # The least noise, of the values' variance.


@dataclasses.dataclass(frozen=True)
class _Block:
    placed: PlacedFunctionals
    noise: np.ndarray
    columns: np.ndarray  # the slices, then the drift


class _Likelihood:
    """That of a model's form, with parameters by name. For a model of the user's own, the amplitude is a factor."""

    def __init__(self, model: DegreeVariances, groups: list[list[_Block]], slices: list[int], restricted: bool) -> None:
        self.groups, self.slices, self.restricted = groups, slices, restricted
        self.base = model._with(None, reference_error=0.0)
        if model.depth is not None:
            self.base = DegreeVariances.tscherning_rapp(model.first_degree, amplitude=1, depth=LEAST_DEPTH)
        self.signal = functools.lru_cache(maxsize=2)(self._signal)
        self.reference = None
        if model.first_degree > 2:
            shares = _shares(model).tolist()
            self.reference = self._matrices(
                GravityField(DegreeVariances(shares, quantity=model.quantity, radius=model.radius))
            )

    def _matrices(self, field: GravityField) -> list[list[np.ndarray]]:
        return [[field.between(block.placed, block.placed) for block in group] for group in self.groups]

    def _signal(self, depth: float | None) -> list[list[np.ndarray]]:
        if depth is None:
            return self._matrices(GravityField(self.base))
        return self._matrices(GravityField(self.base, _lift(depth), _lift(GREATEST_DEPTH)))

    def errors(self, parameters: Mapping[str, float]) -> Errors:
        signal, whitened = self.signal(parameters.get("depth")), []
        for position, group in enumerate(self.groups):
            parts = []
            for place, block in enumerate(group):
                matrix = parameters["amplitude"] * signal[position][place]
                if self.reference is not None:
                    matrix += parameters["reference_error"] * self.reference[position][place]
                matrix[np.diag_indices(len(matrix))] += block.noise + parameters["noise"]
                parts.append(whitened_by(matrix, block.columns))
            whitened.append((np.vstack([own for own, _ in parts]), np.concatenate([own for _, own in parts])))
        return errors_of(whitened, self.slices, self.restricted)

    def starts(self, depth: float | None, variance: float) -> dict[str, float]:
        """Parameters that share out the values' variance."""
        starts = {"amplitude": variance / self.signal(depth)[0][0][0, 0], "noise": variance / 50}
        if self.reference is not None:
            starts["reference_error"] = variance / 5 / self.reference[0][0][0, 0]
        return starts if depth is None else starts | {"depth": depth}


def _lift(depth: float) -> float:
    return 2 * math.log((RADIUS - LEAST_DEPTH) / (RADIUS - depth))


def _shares(model: DegreeVariances) -> np.ndarray:
    """Each degree's share of the reference field's error."""
    own = np.broadcast_to(model.reference_error, model.first_degree - 2)
    return own / own.sum() if own.any() else np.full(own.size, 1 / own.size)


def fit_gravity(inputs: CollocationInputs, model: DegreeVariances, method: str, fixed: Fixed | None) -> DegreeVariances:
    """The model fitted to one set of observations. Noise is fitted unless they state theirs."""
    samples, (observed,) = inputs.job.samples, inputs.method.observed
    overview, held = Overview(samples), _held(model, fixed)
    replicates = gather(samples.sites, overview.arrays, samples.drift.degree, not samples.drift)[:_MOST_PATTERNS]
    if sum(own.freedom for own in replicates) < FEWEST_SAMPLES:
        raise KrigError(f"A fit needs at least {FEWEST_SAMPLES} values that vary about their drift. Give more.")
    variance = float(np.mean(np.concatenate([own.columns[:, : own.slices].ravel() for own in replicates]) ** 2))
    groups = [_blocks(observed.placed, own, _MOST_BLOCKS // len(replicates)) for own in replicates]
    with one_thread():
        likelihood = _Likelihood(model, groups, [own.slices for own in replicates], method == "reml")
        depth = held.get("depth", model.depth)
        starts = likelihood.starts(depth, variance)
        if inputs.job.options.error_variance is not None:
            held.setdefault("noise", 0.0)
        free = [name for name in starts if name not in held]
        limits = {name: (start * math.exp(-_SPAN), start * math.exp(_SPAN)) for name, start in starts.items()}
        limits |= {"depth": (LEAST_DEPTH, GREATEST_DEPTH), "noise": (_TRACE * variance, 10 * variance)}

        def parameters(vector: np.ndarray) -> dict[str, float]:
            return held | {
                name: float(np.clip(np.exp(own), *limits[name])) for name, own in zip(free, vector, strict=True)
            }

        def errors_at(vectors: list[np.ndarray]) -> list[Errors]:
            return [likelihood.errors(parameters(own)) for own in vectors]

        bounds = list(np.log(np.reshape([limits[name] for name in free], (-1, 2))).T)
        vector, objective, information = maximum(errors_at, bounds, np.log([starts[name] for name in free]), 0.01, 60)
        found, (errors,) = parameters(vector), errors_at([vector])
    if not np.isfinite(objective):
        raise KrigError(
            "The covariance matrix of these observations is singular. Let the noise be fitted, or give more."
        )
    radii = np.linalg.norm(observed.placed.points[0][:, observed.placed.known], axis=0)
    report = {
        "method": method,
        "objective": objective,
        "rms": errors.rms,
        "standard_errors": {
            name: found[name] * own**0.5 for name, own in zip(free, variances_of(information), strict=True)
        },
        "samples": errors.standardised.size,
        "approximation": "exact" if all(len(group) == 1 for group in groups) else "blocks",
        "drift": samples.drift.words,
        "height": round(float(radii.mean() - model.radius), 3),
    }
    return _model(model, found, observed.placed.functional._point.unit, Report(report))


def _held(model: DegreeVariances, fixed: Fixed | None) -> dict[str, float]:
    if not isinstance(fixed, Mapping | None):
        raise KrigError(f'fixed must be a dict such as {{"depth": 2000}}, but is {fixed!r}.')
    names = [name for name in _NAMES if name != "depth" or model.depth is not None]
    held = {
        choice("A name in fixed", name, names): number(name, own, at_least=0) for name, own in (fixed or {}).items()
    }
    _model(model, {"amplitude": 1.0, "depth": LEAST_DEPTH, "noise": 0.0} | held, "mGal", None)  # It checks them.
    return held


def _model(start: DegreeVariances, found: Mapping[str, float], unit: str, report: Report | None) -> DegreeVariances:
    error: float | list[float] = found.get("reference_error", 0.0)
    if np.ndim(start.reference_error):
        error = (_shares(start) * error).tolist()
    if start.depth is None:
        model = dataclasses.replace(start, values=(np.array(start.values) * found["amplitude"]).tolist())
    else:
        model = DegreeVariances.tscherning_rapp(start.first_degree, amplitude=found["amplitude"], depth=found["depth"])
    return model._with(report, reference_error=error, noise=found["noise"], noise_unit=unit)


def _blocks(placed: PlacedFunctionals, group: Replicates, most: int) -> list[_Block]:
    """All observations in compact blocks. Of too many: some such blocks, and as many wider ones of a thinned set."""
    blocks = compact_groups(group.points.T, _BLOCK)
    if len(blocks) > most:
        random = np.random.default_rng(SEED)
        blocks = [blocks[position] for position in random.permutation(len(blocks))]
        rest = random.permutation(np.concatenate(blocks[most // 2 :]))[: most // 2 * _BLOCK]
        blocks = blocks[: most // 2] + [rest[own] for own in compact_groups(group.points[rest].T, _BLOCK)]
    return [_Block(placed.take(group.sites[own]), group.noise[own], group.columns[own]) for own in blocks]
