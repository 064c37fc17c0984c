"""The standard forms of a model of space and time, among which a fit to a variogram with time lags chooses."""

import dataclasses

from xkrig.models.base import Model, Nugget, Sum
from xkrig.models.families import Exponential
from xkrig.models.space_time import Metric, Separable
from xkrig.models.structure import Structure


def standard_forms(families: list[Structure], longest_lag: float, axes: int) -> list[Model]:
    """The separable, product-sum, metric and sum-metric forms of Gräler, Pebesma and Heuvelink, where they are valid.

    They have these `families` in a space of so many `axes`. With none, the one form is a record at a single place.
    """
    if not families:
        return [Separable(Nugget(1), Exponential(1, 1))]
    time = Nugget(0.1) + Exponential(0.9, 1)
    space = Sum(0.0, tuple(dataclasses.replace(family, range=longest_lag) for family in families))
    marginals = Separable(space=Nugget(1) + space) + Separable(time=time)
    forms: list[Model] = []
    if all(family.bounded for family in families):
        forms += [Separable(Nugget(1) + space, time), marginals + Separable(space, Exponential(1, 1))]
    if not forms or all(family.max_dimension > axes for family in families):
        forms += [Metric(space, 1), marginals + Metric(space, 1)]
    return forms
