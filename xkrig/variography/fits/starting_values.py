"""Vectors for a fit to start from, so that it needs no starting values from the user."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator

import numpy as np

from xkrig.models.base import Sum
from xkrig.models.parameters import NUGGET, structure_at
from xkrig.models.products import Axes
from xkrig.seeds import SEED
from xkrig.variography.fits.free_parameters import Scales
from xkrig.variography.fits.parameter_space import ParameterSpace

AZIMUTHS = (0, 45, 90, 135)  # The azimuths to start from, in degrees.
_RANDOM_STARTS = 40  # The number of starts for a model with time.


def starting_vectors(space: ParameterSpace[Sum], scales: Scales, range_count: int) -> Iterator[np.ndarray]:
    """Starts that cover the lags: a grid with `range_count` ranges; with time, where that is vast, random ones."""
    return _random_starts(space, scales) if space.base.time_parts else _grid_of_starts(space, scales, range_count)


def tilted_ellipsoids(free_names: Collection[str]) -> list[dict[str, float]]:
    """Anisotropies that lean every way, to start from if the dip is free."""
    if "dip" not in free_names:
        return []
    angles = [(90, dip, 0) for dip in (-60, -30, 30, 60)]
    if "azimuth" in free_names:
        angles = list(itertools.product((0, 90, 180, 270), (30, 60), (-40, 0, 40)))
    return [
        {"azimuth": azimuth, "dip": dip, "rake": rake, "ratio": 0.6, "vertical_ratio": 0.35}
        for azimuth, dip, rake in angles
    ]


def _grid_of_starts(space: ParameterSpace[Sum], scales: Scales, range_count: int) -> Iterator[np.ndarray]:
    """Starts with practical ranges spread over the lags, and azimuths over the compass. Sills share the variance."""
    model = space.base
    names = {parameter.name for parameter in space.free}
    ranges = [parameter for parameter in space.free if parameter.name == "range"]
    structures = [structure_at(model, parameter.addresses[0]) for parameter in ranges]
    practical_ranges = [dataclasses.replace(structure, range=1.0).practical_range for structure in structures]
    lengths = np.geomspace(1.5 * scales.shortest, 2 * scales.longest, max(range_count, len(ranges)))
    has_mixed_families = len({type(structure) for structure in model.structures}) > 1
    arrange = itertools.permutations if has_mixed_families and len(ranges) < 3 else itertools.combinations
    anisotropies: list[dict[str, float]] = [
        {"azimuth": azimuth, "ratio": 0.5, "vertical_ratio": vertical_ratio}
        for azimuth in (AZIMUTHS if "azimuth" in names else (0,))
        for vertical_ratio in (scales.vertical_ratios if "vertical_ratio" in names else (1,))
    ]
    sills = {"nugget": 0.1 * scales.variance, "psill": scales.variance / max(len(model.structures), 1)}
    base_values = dict(zip(space.free, space.values_in(model), strict=True))
    # A mean profile keeps the values that it came with.
    varied = [
        parameter
        for parameter in space.free
        if NUGGET in parameter.addresses or Axes.HORIZONTAL in structure_at(model, parameter.addresses[0])._axes
    ]
    for chosen_lengths, anisotropy in itertools.product(
        arrange(lengths, len(ranges)), anisotropies + tilted_ellipsoids(names)
    ):
        by_name = sills | anisotropy
        values = base_values | {parameter: by_name[parameter.name] for parameter in varied if parameter.name in by_name}
        values |= zip(ranges, np.divide(chosen_lengths, practical_ranges), strict=True)
        yield space.encode(list(values.values()))


def _random_starts(space: ParameterSpace[Sum], scales: Scales) -> Iterator[np.ndarray]:
    """Starts with seeded random ranges and speeds among the lags. Sills share the variance."""
    random = np.random.default_rng(SEED)
    base_values = space.values_in(space.base)
    for _ in range(_RANDOM_STARTS):
        values = list(base_values)
        length = 1.0  # the latest range in space, from which a speed follows
        for position, parameter in enumerate(space.free):
            days = float(np.exp(random.uniform(*np.log(scales.days))))
            if parameter.name == "range" and parameter.addresses[0].factor == "time":
                values[position] = days
            elif parameter.name == "range":
                values[position] = length = np.exp(random.uniform(np.log(2 * scales.shortest), np.log(scales.longest)))
            elif parameter.name == "speed":
                values[position] = length / days
            elif parameter.linear:
                values[position] = parameter.scale / space.is_sill.sum() * (0.2 if parameter.name == "nugget" else 1)
            elif parameter.name == "azimuth":
                values[position] = random.uniform(0, 180)
            elif parameter.name == "ratio":
                values[position] = 0.6
        yield space.encode(values)
