"""The combinations of arguments that xkrig refuses, each with its reason and the remedy."""

from collections.abc import Collection

from xkrig.errors import KrigError

_NO_TRANSFORM = ", so it cannot go with the transform {transform!r}. Leave it out, or use a model without a transform."

# Each row has a feature of a call, the features that cannot go with it, and the message, in which {name} is the
# second feature. A feature is an argument that is given, or something that the call or its model does.
_REFUSED: list[tuple[str, tuple[str, ...], str]] = [
    (
        "drift",
        ("mean", "biased"),
        "drift= estimates the mean, while mean= and biased=True take it as known. Use one of them; "
        "a known trend can be given as a raster to mean=.",
    ),
    ("biased", ("raster mean",), "biased=True takes the mean as one number, not a raster. Subtract the raster first."),
    ("transformed values", ("mean",), "mean= is a mean of the data, not of the transformed values" + _NO_TRANSFORM),
    (
        "transformed values",
        ("biased",),
        "biased= takes the squared mean of the data, not of the transformed values" + _NO_TRANSFORM,
    ),
    (
        "transformed values",
        ("error_variance",),
        "error_variance= is in the data's units, which the transform stretches unevenly" + _NO_TRANSFORM,
    ),
    (
        "transformed values",
        ("block",),
        "block= would average the transformed values, and that mean does not transform back to the cell's"
        + _NO_TRANSFORM,
    ),
    (
        "unbounded model",
        ("mean", "biased"),
        "Simple and biased kriging need a covariance, which an unbounded model lacks. "
        "Leave out mean= and biased=, or use a model with a sill.",
    ),
    (
        "time model",
        ("refit",),
        "refit=True fits each slice alone, but a model with a time part joins them. Use one or the other.",
    ),
    (
        "inverse distance",
        ("smooth",),
        'smooth=True fades samples with noise, which only kriging weighs. Use neighbors="all" for a map with no seams.',
    ),
    (
        "functional",
        ("method", "filter_nugget"),
        "Functionals and gravity models take no method= or filter_nugget=. Leave those out.",
    ),
    (
        "linear validation",
        ("transform", "limits", "local_variance", "refit"),
        "{method} takes no {name}=. Leave it out, or use plain kriging.",
    ),
    (
        "linear validation",
        ("levels",),
        "{method} takes no quantiles= or thresholds=. Leave them out, or use plain kriging.",
    ),
    ("cokriging", ("biased",), "biased= is for one variable at a time. Leave it out."),
    ("joint model", ("local_variance",), "local_variance is for one variable at a time. Leave it out."),
    (
        "factors",
        ("error_variance",),
        "The factors mix the variables' errors, so KMAF takes no error_variance. Use filter_nugget=True, or cokriging.",
    ),
    ("gravity fit", ("anisotropy", "transform", "limits"), "A gravity model takes no {name}=. Leave it out."),
]


def refuse_combinations(features: Collection[str], **words: object) -> None:
    """Raise the error of the first refused pair among a call's `features`. The `words` fill in its message."""
    for feature, conflicts, message in _REFUSED:
        for name in conflicts:
            if feature in features and name in features:
                raise KrigError(message.format(name=name, **words))


def given(**arguments: object) -> set[str]:
    """The names of the arguments that are neither None nor False."""
    return {name for name, value in arguments.items() if value is not None and value is not False}
