"""Fit a model, and choose its transform and whether its variance is local, by cross-validated CRPS."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.subsample import Subsample
from xkrig.kernels.blas import one_thread
from xkrig.models.base import Model, with_marginal, with_report
from xkrig.models.marginal import GAUSSIAN, Marginal
from xkrig.models.report import Report
from xkrig.models.transforms import BoxCox, NormalScores
from xkrig.prediction.train.trials import Candidate, Losses, Trial, make_trials
from xkrig.status import status_step
from xkrig.variography.fits.from_samples import rough_model
from xkrig.variography.marginals import fit_transform, to_latent

_MIN_VALUES = 30  # With fewer, cross-validation cannot tell candidates apart.
_TRANSFORMS = (BoxCox(0.5), BoxCox(0.25), BoxCox(0), NormalScores())
# To be clearly better is to gain this share of the CRPS, and so many standard errors.
_CLEAR_GAIN, _STANDARD_ERRORS = 0.015, 2.0
# With this share of the samples at a limit, only normal scores are offered, and need not be clearly better. The
# others put those samples on the limit's very edge, so among dry gauges they give rain an even chance.
_SHARE_AT_LIMIT = 0.1
# A power must gain this much more than normal scores, whose mean does not run away where samples are few.
_POWER_HANDICAP = 0.03

Scores = list[dict[Candidate, Losses]]  # For each trial, the losses of every candidate.


@dataclasses.dataclass(frozen=True)
class ModelSelection:
    """Fits one variable's model with `fit`, and decides what is still open about its distribution."""

    subsample: Subsample
    fit: Callable[[Samples], Model]
    local_variance: bool | None = False  # None leaves it to cross-validation.
    known_mean: bool = False  # Whether a known mean has been taken from the samples.

    def choose(self, marginal: Marginal, try_transforms: bool) -> tuple[Model, bool]:
        """The fitted model with its marginal, and whether the variance is local.

        It keeps this `marginal`, unless `try_transforms` finds a transform that is clearly better within its limits.
        """
        nothing_open = not try_transforms and self.local_variance is not None
        if nothing_open or self.subsample.sorted_values.size < _MIN_VALUES:
            return self._fit_under(marginal), bool(self.local_variance)
        # The search for a model costs far more than a trial, so it is spent on the likeliest transform first.
        for tried in [*(self._promising_transform(marginal) if try_transforms else []), marginal]:
            model, marginals = self._fit_under(tried), list(dict.fromkeys([marginal, tried]))
            if not model.sill:
                return model, bool(self.local_variance)
            scores = self._cross_validate(model, marginals)
            baseline, best = (self._best_candidate(scores, position) for position in (0, len(marginals) - 1))
            if tried == marginal or _beats(scores, best, baseline, self._piles_at_limit(marginal)):
                break
        return _with_choice(model, marginals, scores[0], best), best.local_variance

    @functools.cached_property
    def _trials(self) -> list[Trial]:
        """The sets of samples and folds on which all candidates are compared."""
        subsample = self.subsample
        return make_trials(subsample.sites, subsample.arrays, subsample.samples.drift.degree, self.known_mean)

    def _piles_at_limit(self, marginal: Marginal) -> bool:
        """Whether many values lie exactly at a limit, as dry gauges do at 0."""
        limits = [limit for limit in marginal.limits if limit is not None]
        return bool(np.isin(self.subsample.sorted_values, limits).mean() >= _SHARE_AT_LIMIT)

    def _of_samples(self, marginal: Marginal) -> Marginal:
        """The marginal that the samples here have. Limits say nothing of what is left after a known mean."""
        return GAUSSIAN if self.known_mean else marginal

    def _fit_under(self, marginal: Marginal) -> Model:
        """Fit a model to the values as this marginal transforms them, and attach the marginal to it."""
        latent = to_latent(self.subsample.spatial_excerpt, self._of_samples(marginal))
        return with_marginal(self.fit(latent), marginal)

    @status_step("cross-validating")
    def _cross_validate(self, model: Model, marginals: Sequence[Marginal]) -> Scores:
        """Each trial's losses for every marginal, with and without a local variance."""
        with one_thread():
            return [trial.losses(model, list(map(self._of_samples, marginals))) for trial in self._trials]

    def _promising_transform(self, untransformed: Marginal) -> list[Marginal]:
        """The transform that does best with a rough model, if it beats no transform; as a list of one or none."""
        subsample, trial, limits = self.subsample, self._trials[0], untransformed.limits
        with one_thread():
            model = rough_model(trial.sites, trial.arrays, trial.degree)
        if model is None:
            return []
        piled, extremes = self._piles_at_limit(untransformed), subsample.sorted_values[[0, -1]]
        transforms = [NormalScores()] if piled else _TRANSFORMS
        marginals = [untransformed]
        marginals += [
            Marginal(option, limits) for option in transforms if not Marginal(option).rules_out(extremes).any()
        ]
        scores = self._cross_validate(model, marginals)
        baseline, *candidates = (self._best_candidate(scores, position) for position in range(len(marginals)))
        merits = {}
        for candidate in candidates:
            if _beats(scores, candidate, baseline, piled):
                transform = marginals[candidate.marginal].transform
                handicap = _POWER_HANDICAP if isinstance(transform, BoxCox) else 0
                merits[transform] = _crps_gain(scores, candidate, baseline)[0] - handicap
        for transform in sorted(merits, key=merits.__getitem__, reverse=True):
            marginal = Marginal(fit_transform(transform, subsample), limits)
            if not marginal.rules_out(subsample.extremes).any():
                return [marginal]
        return []

    def _best_candidate(self, scores: Scores, marginal: int) -> Candidate:
        """The candidate with this marginal, and with a local variance if that is asked for or clearly better."""
        if self.local_variance is not None:
            return Candidate(marginal, self.local_variance)
        return Candidate(marginal, _beats(scores, Candidate(marginal, True), Candidate(marginal, False)))


def _relative_gain(new: np.ndarray, old: np.ndarray) -> tuple[float, float]:
    """The share of the mean loss that the `new` losses save, and its standard error."""
    if new.size != old.size or new.size < _MIN_VALUES or not (np.isfinite(new).all() and 0 < old.mean() < np.inf):
        return -np.inf, 0.0
    return float((old - new).mean() / old.mean()), float((old - new).std() / np.sqrt(old.size) / old.mean())


def _crps_gain(scores: Scores, candidate: Candidate, rival: Candidate) -> tuple[float, float]:
    """The share of a rival's CRPS that a candidate saves, averaged over the trials, and its standard error."""
    gains, errors = np.transpose([_relative_gain(losses[candidate].crps, losses[rival].crps) for losses in scores])
    return float(gains.mean()), float(np.linalg.norm(errors) / errors.size)


def _beats(scores: Scores, candidate: Candidate, rival: Candidate, preferred: bool = False) -> bool:
    """Whether a candidate's CRPS is clearly better than a rival's or, if it is `preferred`, not clearly worse.

    Another transform must also leave the squared errors about as small, in every trial.
    """
    gain, error = _crps_gain(scores, candidate, rival)
    margin = max(_CLEAR_GAIN, _STANDARD_ERRORS * error)
    if not gain > (-margin if preferred else margin):
        return False
    if candidate.marginal == rival.marginal:
        return True
    slack = _STANDARD_ERRORS if preferred else 1
    gains = (_relative_gain(losses[candidate].squared_errors, losses[rival].squared_errors) for losses in scores)
    return all(gain >= -slack * max(error, _CLEAR_GAIN) for gain, error in gains)


def _with_choice(model: Model, marginals: list[Marginal], losses: dict[Candidate, Losses], chosen: Candidate) -> Model:
    """The model with the chosen marginal. Its report gains that choice of variance, and each candidate's CRPS."""
    crps = {}
    for candidate, loss in sorted(losses.items()):
        if loss.crps.size:
            name = marginals[candidate.marginal].transform.name or "none"
            crps[f"{name}, local" if candidate.local_variance else name] = float(loss.crps.mean())
    report = Report({**(model.report or {}), "local_variance": chosen.local_variance, "crps": crps})
    return with_marginal(with_report(model, report), marginals[chosen.marginal])
