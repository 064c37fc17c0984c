"""The value between the two halves of a prediction: all that `train` decided, and all that `apply` needs."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, TypeAlias

from xkrig.errors import KrigError
from xkrig.models.base import Model, with_marginal
from xkrig.models.coregionalization import Coregionalization
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.marginal import GAUSSIAN, NO_LIMITS, Marginal
from xkrig.multivariate.transform import MafTransform
from xkrig.prediction.options import TrainingOptions
from xkrig.prediction.solvers.neighborhoods import Neighborhood, read_neighbors


@dataclasses.dataclass(frozen=True)
class MafModel:
    """Several variables as uncorrelated MAF factors, each with a model of its own."""

    transform: MafTransform
    models: tuple[Model, ...]  # One for each factor.
    kept: tuple[str, ...]  # The factors that go back into the variables.

    def to_json(self) -> str:
        """The factors' models as one JSON object."""
        pairs = zip(self.transform.factors, self.models, strict=True)
        return join_models({factor: model.to_json() for factor, model in pairs})


AnyModel: TypeAlias = Model | Coregionalization | DegreeVariances | MafModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class Predictor:
    """Every statistical decision of a prediction. It holds no samples and no target.

    `neighbors="auto"` and `refit` are rules: `apply` follows them with the samples that each slice has.
    """

    model: AnyModel | None  # None for inverse distance weighting.
    marginal: Marginal = GAUSSIAN  # The transform and limits of a variable that is predicted alone.
    joint_marginals: tuple[Marginal, ...] = ()  # Those of each variable, where several are simulated together.
    local_variance: bool = False
    neighbors: str | Neighborhood
    known_mean: bool
    biased: bool
    filter_nugget: bool
    duplicates: str
    refit: bool  # Whether each slice fits the model's parameters again.

    @classmethod
    def of(cls, model: AnyModel | None, options: TrainingOptions, **decisions: Any) -> "Predictor":
        """The predictor with this model and these other `decisions`, and with the options that need no training."""
        return cls(
            model=model,
            neighbors=read_neighbors(options.neighbors),
            known_mean=options.known_mean,
            biased=bool(options.biased),
            filter_nugget=bool(options.filter_nugget),
            duplicates=options.duplicates,
            refit=bool(options.refit),
            **decisions,
        )

    @property
    def model_json(self) -> str | None:
        """The model with the transform and limits, as a result's attribute `xkrig_model` holds it."""
        model = with_marginal(self.model, self.marginal) if isinstance(self.model, Model) else self.model
        return None if model is None else model.to_json()

    @property
    def choices(self) -> dict[str, Any]:
        """What became of the options that may be "auto", as the arguments that repeat the call."""
        limits = None if self.marginal.limits == NO_LIMITS else self.marginal.limits
        return {"transform": self.marginal.transform, "limits": limits, "local_variance": self.local_variance}


def join_models(texts: Mapping[str, str | None]) -> str:
    """The JSON of several models as one object, by name."""
    return json.dumps({name: json.loads(text or "null") for name, text in texts.items()})


def split_models(text: str) -> dict[str, Model]:
    """Parse what `join_models` wrote into a model for each name."""
    try:
        return {name: Model.from_json(json.dumps(entries)) for name, entries in json.loads(text).items()}
    except ValueError as error:
        raise KrigError(
            f"model is JSON, but not the xkrig_model of a result that went through factors: {error}"
        ) from None
