"""The search for a model by penalised likelihood: a first fit, and then moves that each propose a richer one."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xkrig.models.base import Model, Sum
from xkrig.models.parameters import NUGGET
from xkrig.variography.fits.fisher_scoring import Fit
from xkrig.variography.fits.fixed import FixedValues
from xkrig.variography.fits.free_parameters import ModelRequest, Scales, free_parameters
from xkrig.variography.fits.likelihood import Likelihood
from xkrig.variography.fits.parameter_space import ParameterSpace
from xkrig.variography.fits.starting_values import starting_vectors

_SUBSAMPLED_TOLERANCE = 0.15  # The greatest gain of log-likelihood at which a fit to a subsample stops.


class Proposal(NamedTuple):
    """A richer fit that a move offers."""

    fit: Fit[Sum]
    extra_parameters: int | None = None  # The parameters to charge it for. By default those that it adds, at least 1.
    required: bool = False  # Whether the user asked for it, so that it is taken at any cost.
    more_rounds: int = 0  # The rounds that finish a fit which was only tried briefly, once it is taken.


Move: TypeAlias = Callable[["ModelSearch", Fit[Sum]], Proposal | None]  # A move returns None where it does not apply.
Candidate: TypeAlias = tuple[ParameterSpace[Sum], list[np.ndarray]]  # A model with free parameters, and its starts.


@dataclasses.dataclass
class ModelSearch:
    """Fits models to one set of samples, in space or in space and time, and chooses among them."""

    likelihood: Likelihood
    fixed: FixedValues = None
    anisotropy: bool | None = None  # Whether to fit anisotropy. None fits it where it earns its cost.
    tolerance: float = 0.02  # The gain of log-likelihood at which a fit stops.
    dispersion: float = 1.0  # Outliers make differences of likelihood scatter more, by this factor.
    vertical_ratio: float | None = None  # If set, each structure has a free vertical ratio, which starts from this.

    @property
    def scales(self) -> Scales:
        """The scales of the samples, with the vertical ratio once that is known."""
        scales = self.likelihood.scales
        return scales if self.vertical_ratio is None else scales._replace(vertical_ratios=(self.vertical_ratio,))

    @property
    def parameter_cost(self) -> float:
        """The log-likelihood that one more parameter must gain: between Akaike's criterion and Schwarz's."""
        return self.dispersion * np.log(self.likelihood.value_count) * 3 / 8

    def improve(self, fit: Fit[Sum], moves: Iterable[Move]) -> Fit[Sum]:
        """Try each move in turn, and keep every proposal that earns its cost."""
        for move in moves:
            if (proposal := move(self, fit)) is None:
                continue
            if proposal.required or self.earns_its_cost(proposal.fit, fit, proposal.extra_parameters):
                fit = proposal.fit
                if proposal.more_rounds:
                    fit = self.likelihood.maximize(fit.space, fit.vector, self.tolerance, proposal.more_rounds)
        return fit

    def earns_its_cost(self, richer: Fit[Sum], simpler: Fit[Sum], extra_parameters: int | None = None) -> bool:
        """Whether a fit gains enough likelihood over a simpler one to pay for its further parameters."""
        extra_parameters = extra_parameters or max(len(richer.space.free) - len(simpler.space.free), 1)
        return richer.objective < simpler.objective - extra_parameters * self.parameter_cost

    def parameter_space(
        self, request: ModelRequest, anisotropy: Sequence[str] = (), *, free_shapes: bool = True
    ) -> ParameterSpace[Sum]:
        """The parameter space of a model: all that is not fixed is free, but of its anisotropy only what is named."""
        has_vertical_ratio = self.vertical_ratio is not None
        if has_vertical_ratio and "vertical_ratio" not in anisotropy:
            anisotropy = [*anisotropy, "vertical_ratio"]
        return free_parameters(
            request,
            self.fixed,
            anisotropy,
            self.scales,
            log_sills=True,
            free_shapes=free_shapes,
            separate_verticals=has_vertical_ratio,
        )

    def fit_from_scratch(self, space: ParameterSpace[Sum], tries: int = 1, cutoff: float = np.inf) -> Fit[Sum]:
        """The best fit from a spread of starts, and from the user's start if there is one."""
        is_compact = any(structure.compact for structure in space.base.structures)
        # The likelihood of a compact family has many maxima, so it gets more starts.
        starts = list(starting_vectors(space, self.scales, 12 if is_compact else 5))
        starts = starts[:: len(starts) // 40 + 1]
        if space.free and NUGGET in space.free[0].addresses:  # Each start is also tried with ten times the nugget.
            starts += [start + np.log(10) * (np.arange(start.size) == 0) for start in starts]
        fit = self.fit_best([(space, starts)], tries, cutoff)
        if not space.user_start:
            return fit
        from_user = self.likelihood.maximize(space, space.vector(space.base), self.tolerance)
        return from_user if from_user.objective < fit.objective + self.tolerance else fit

    def fit_best(self, candidates: list[Candidate], tries: int = 1, cutoff: float = np.inf) -> Fit[Sum]:
        """The best fit of several models, each from its best `tries` starts.

        With many samples they compete on a subsample, and only the winner is finished on all. A fit whose objective
        cannot get below `cutoff` is left unfinished.
        """
        full, quick = self.likelihood, self.likelihood.subsampled
        fits: list[Fit[Sum]] = []
        for space, starts in candidates:
            scored = sorted((quick.rescale_sills(space, start) for start in starts), key=lambda pair: pair[0])
            for _, start in scored[:tries]:
                to_beat = min([cutoff, *(fit.objective for fit in fits)]) if quick is full else np.inf
                fits.append(quick.maximize(space, start, min(self.tolerance, _SUBSAMPLED_TOLERANCE), cutoff=to_beat))
        if quick is full:
            return min(fits, key=lambda fit: fit.objective)
        finalists = [(*full.rescale_sills(fit.space, fit.vector), fit.space) for fit in fits]
        _, vector, space = min(finalists, key=lambda finalist: finalist[0])
        return full.maximize(space, vector, self.tolerance, cutoff=cutoff)

    def fit_pure_nugget(self) -> Fit[Sum]:
        """The fit of white noise, which any structure must beat."""
        return self.fit_from_scratch(free_parameters([], None, (), self.scales, log_sills=True))

    def find_vertical_ratio(self, required: bool) -> None:
        """Give each structure a vertical ratio from here on, if that is `required` or earns its cost.

        An ocean is a thousand times wider than deep, so no search could start from an isotropic model.
        """
        if self.likelihood.vertical_ratio is None or "vertical_ratio" in (self.fixed or {}):
            return
        bare_search = ModelSearch(self.likelihood, tolerance=self.tolerance)
        with_ratio = bare_search.fit_from_scratch(bare_search.parameter_space("exponential", ["vertical_ratio"]))
        isotropic = bare_search.parameter_space("exponential")
        if required or self.earns_its_cost(with_ratio, bare_search.fit_from_scratch(isotropic)):
            self.vertical_ratio = with_ratio.model.vertical_ratio

    def dispersion_under(self, model: Model) -> float:
        """A measure of the tails of a model's errors: 1 for normal errors, and more with outliers."""
        errors = self.likelihood.errors(model).standardized
        return max((np.mean(errors**4) / np.mean(errors**2) ** 2 - 1) / 2, 1.0) if errors.size else 1.0
