"""The automatic call's choice of a transform and of local variance, by cross-validated CRPS in the data's units."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model, with_marginal, with_report
from xkrig.models.marginal import GAUSSIAN, Limits, Marginal
from xkrig.models.report import Report
from xkrig.models.transforms import UNCHANGED, BoxCox, NormalScores, ValueTransform
from xkrig.prediction.stages.trials import Losses, Trial
from xkrig.status import doing
from xkrig.variography.fits.from_samples import rough_model
from xkrig.variography.marginals import as_latent, fitted_transform

_FEWEST_VALUES = 30
_CANDIDATES = (BoxCox(0.5), BoxCox(0.25), BoxCox(0), NormalScores())
# To be clearly better is to gain this share of the CRPS, and so many standard errors.
_GAIN, _STANDARD_ERRORS = 0.015, 2.0
# With this share of the samples at a limit, only normal scores are offered, and need not be clearly better. The
# others put those samples on the limit's very edge, so among dry gauges they give rain an even chance.
_CROWDED = 0.1
_HANDICAP = 0.03  # of a power against normal scores, whose mean does not run away where samples are few

Way = tuple[int, bool]  # a marginal's position, and whether the variance is local
Scores = list[dict[Way, Losses]]  # of each trial


@dataclasses.dataclass(frozen=True)
class Chooser:
    """Chooses what is left open for one variable, and fits its model with `fit`."""

    overview: Subsample
    limits: Limits
    local_variance: bool | None  # None leaves it open.
    known_mean: bool  # It has been taken from the samples.
    fit: Callable[[Samples], Model]

    def choose(self, transform: ValueTransform | None) -> tuple[Model, bool]:
        """The model with its marginal, and whether the variance is local. None leaves the transform open."""
        plain = Marginal(transform or UNCHANGED, self.limits)
        if self.overview.sorted_values.size < _FEWEST_VALUES or (
            transform is not None and self.local_variance is not None
        ):
            return self._fitted(plain), bool(self.local_variance)
        trials = Trial.of(
            self.overview.sites, self.overview.arrays, self.overview.samples.drift.degree, self.known_mean
        )
        # The search for a model costs far more than a trial, so it is spent on the likeliest transform first.
        for marginal in [*(self._promising(plain, trials) if transform is None else []), plain]:
            model, marginals = self._fitted(marginal), list(dict.fromkeys([plain, marginal]))
            if not model.sill:
                return model, bool(self.local_variance)
            scores = self._scores(trials, model, marginals)
            ways = [self._better_way(scores, position) for position in range(len(marginals))]
            if marginal == plain or _beats(scores, ways[-1], ways[0], self._crowded):
                break
        return _reported(model, marginals, scores[0], ways[-1]), ways[-1][1]

    @property
    def _crowded(self) -> bool:
        ends = [end for end in self.limits if end is not None]
        return bool(np.isin(self.overview.sorted_values, ends).mean() >= _CROWDED)

    def _fitted(self, marginal: Marginal) -> Model:
        model = self.fit(as_latent(self.overview.spatial_excerpt, self._tried(marginal)))
        return with_marginal(model, marginal)

    def _tried(self, marginal: Marginal) -> Marginal:
        """Limits say nothing of what is left after a known mean."""
        return GAUSSIAN if self.known_mean else marginal

    @doing("cross-validating")
    def _scores(self, trials: list[Trial], model: Model, marginals: Sequence[Marginal]) -> Scores:
        with one_thread():
            return [trial.losses(model, [self._tried(marginal) for marginal in marginals]) for trial in trials]

    def _promising(self, plain: Marginal, trials: list[Trial]) -> list[Marginal]:
        """The transform that does best with a rough model, if it beats none."""
        samples, ends = self.overview.samples, self.overview.sorted_values[[0, -1]]
        with one_thread():
            model = rough_model(trials[0].sites, trials[0].arrays, samples.drift.degree)
        if model is None:
            return []
        candidates = _CANDIDATES[-1:] if self._crowded else _CANDIDATES
        offered = [Marginal(own, self.limits) for own in candidates if not Marginal(own).outside(ends).any()]
        scores = self._scores(trials, model, [plain, *offered])
        without, *ways = (self._better_way(scores, position) for position in range(1 + len(offered)))
        merits = {
            way: _gain(scores, way, without)[0] - _HANDICAP * isinstance(marginal.transform, BoxCox)
            for way, marginal in zip(ways, offered, strict=True)
            if _beats(scores, way, without, self._crowded)
        }
        for way in sorted(merits, key=merits.__getitem__, reverse=True):
            marginal = Marginal(fitted_transform(offered[way[0] - 1].transform, self.overview), self.limits)
            if not marginal.outside(self.overview.extremes).any():
                return [marginal]
        return []

    def _better_way(self, scores: Scores, position: int) -> Way:
        if self.local_variance is not None:
            return position, self.local_variance
        return position, _beats(scores, (position, True), (position, False))


def _change(new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    """The share of a mean loss that is gained, and its standard error."""
    if new.size != old.size or new.size < _FEWEST_VALUES or not (np.isfinite(new).all() and 0 < old.mean() < np.inf):
        return -np.inf, 0.0
    return float((old - new).mean() / old.mean()), float((old - new).std() / np.sqrt(old.size) / old.mean())


def _gain(scores: Scores, way: Way, other: Way) -> tuple[float, float]:
    """Of the CRPS over all trials, and its standard error."""
    gains, errors = np.transpose([_change(own[way].crps, own[other].crps) for own in scores])
    return float(gains.mean()), float(np.linalg.norm(errors) / errors.size)


def _beats(scores: Scores, way: Way, other: Way, preferred: bool = False) -> bool:
    """Whether its CRPS is clearly better or, if it is `preferred`, not clearly worse.

    A transform must also leave the estimates about as good, in every trial.
    """
    gain, error = _gain(scores, way, other)
    changes = [_change(own[way].squared_errors, own[other].squared_errors) for own in scores if way[0] != other[0]]
    margin, slack = max(_GAIN, _STANDARD_ERRORS * error), _STANDARD_ERRORS if preferred else 1
    return gain > (-margin if preferred else margin) and all(own >= -slack * max(by, _GAIN) for own, by in changes)


def _reported(model: Model, marginals: list[Marginal], scores: dict[Way, Losses], way: Way) -> Model:
    crps = {
        f"{marginals[position].transform.name or 'none'}{', local' * local}": float(losses.crps.mean())
        for (position, local), losses in sorted(scores.items())
        if losses.crps.size
    }
    report = Report({**(model.report or {}), "local_variance": way[1], "crps": crps})
    return with_marginal(with_report(model, report), marginals[way[0]])
