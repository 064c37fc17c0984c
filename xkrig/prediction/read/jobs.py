"""Read a call's arguments into jobs: the samples, the target, and the options of each variable."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from xkrig.aliases import Labelled
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import LocatedInputs, Target, match_spaces, samples_as_target
from xkrig.data.inputs.time_axes import add_time_axis, find_and_mark_time, varies_in_time, warn_unused_times
from xkrig.data.inputs.variables import check_variable_names, data_variable_names
from xkrig.errors import KrigError
from xkrig.models.base import has_time
from xkrig.prediction.options import BY_VARIABLE, Options
from xkrig.prediction.read.inputs import read_samples_with_means, read_target


@dataclasses.dataclass(frozen=True)
class Job:
    """The samples of variables that are predicted together, the target at which they are wanted, and their options."""

    samples: Samples
    target: Target
    options: Options

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """The quantiles and thresholds that are asked for, by the result's dimension.

        Thresholds are rounded to the samples' precision, so that a stored 0.1 does not exceed 0.1.
        """
        levels = self.options.levels
        if "threshold" in levels and self.samples.fields[0].dtype == np.float32:
            levels["threshold"] = levels["threshold"].astype(np.float32).astype(float)
        return levels

    def with_variance(self) -> "Job":
        """The job with its variance computed, whether or not the result is to hold it."""
        return dataclasses.replace(self, options=dataclasses.replace(self.options, variance=True))

    def select_variable(self, position: int) -> "Job":
        """The job of one of the variables."""
        target = dataclasses.replace(self.target, means=self.target.means[position : position + 1])
        return Job(self.samples.select_variable(position), target, self.options)


def read_for_kriging(obj: Labelled, target: Labelled | None, options: Options) -> list[Job]:
    """A job for each variable, with time as an axis where its model or its marks ask for that.

    A `target` of None stands for the samples' own places.
    """
    samples = mark_time_for_model(obj, options)
    located = (
        samples_as_target(samples) if target is None else match_spaces(samples, samples if target is obj else target)
    )
    return read_jobs(located, options, join_time_if_needed)


def mark_time_for_model(obj: Labelled, options: Options) -> Labelled:
    """The samples, with their time coordinate found and marked if any of the models has a time part."""
    models = options.model.values() if isinstance(options.model, Mapping) else [options.model]
    return find_and_mark_time(obj) if any(map(has_time, models)) else obj


def join_time_if_needed(located: LocatedInputs, field: xr.DataArray, options: Options) -> LocatedInputs:
    """Make time an axis of the samples and the target, if this variable's model has or may get a time part."""
    chosen_with_time = options.chooses_model and not options.refit and varies_in_time(field)
    return add_time_axis(located, field) if has_time(options.model) or chosen_with_time else located


def read_jobs(
    located: LocatedInputs,
    options: Options,
    relocate: Callable[[LocatedInputs, xr.DataArray, Options], LocatedInputs] = lambda located, *_: located,
) -> list[Job]:
    """A job for each variable, which may have dimensions of its own. `relocate` can change its axes first."""
    obj = located.obj
    check_variable_names(obj, **{key: getattr(options, key) for key in BY_VARIABLE})
    if isinstance(obj, xr.DataArray):
        if options.variables is not None:
            raise KrigError("variables= picks from a Dataset, but the samples are a DataArray. Leave it out.")
        variables = [(obj, options.for_variable(obj.name))]
    else:
        names = data_variable_names(obj, located.layout, options.variables, options.named_inputs)
        variables = [(obj[name], dataclasses.replace(options.for_variable(name), variables=[name])) for name in names]
    return [
        read_job(relocate(located, field, variable_options), variable_options) for field, variable_options in variables
    ]


def read_job(located: LocatedInputs, options: Options) -> Job:
    """One job for all the variables that the options name."""
    warn_unused_times(located)
    samples = read_samples_with_means(located.obj, located.layout, options)
    return Job(samples, read_target(located.target, samples, options), options)
