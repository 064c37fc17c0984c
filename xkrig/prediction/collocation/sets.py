"""One set of observations: its values, places and noise."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkrig import functionals
from xkrig.data.inputs.drift import Drift
from xkrig.data.inputs.samples import Samples
from xkrig.data.inputs.targets import Places
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry.sites import Sites
from xkrig.models.base import Model
from xkrig.models.terms import Terms
from xkrig.prediction.collocation.choices import bounded_terms
from xkrig.prediction.collocation.doubts import with_doubt
from xkrig.prediction.collocation.drift import has_trend
from xkrig.prediction.collocation.fields import Field, ModelField
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.observations import Observations, in_label_order, read_matrix
from xkrig.prediction.collocation.places import axes_of, bare, own_order
from xkrig.prediction.collocation.solver import ObservedFunctionals
from xkrig.prediction.options import Options
from xkrig.prediction.read.inputs import read_samples_with_means


def without_trend(options: Options) -> Options:
    """The options of a quantity that the mean or the trend is no part of."""
    return dataclasses.replace(options, drift=None, mean=0.0 if options.known_mean else options.mean)


def share_of_mean(functional: Functional, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """A functional's value for a field that is 1 everywhere."""
    share = np.asarray(functional._response_to_constant)
    return xr.Variable(tuple(sizes), share.reshape(tuple(sizes.values()))) if share.ndim else xr.Variable((), share)


class ReadSet(NamedTuple):
    """One set of observations, in its functional's unit."""

    samples: Samples
    observed: ObservedFunctionals
    factor: float  # from the unit that it came in


@dataclasses.dataclass(frozen=True)
class SetReader:
    """What the sets of one call have in common."""

    field: Field
    sites: Sites
    options: Options
    owner: type[Functional] | None
    value_unit: str | None
    nugget: float  # of the model, where that counts as noise
    first: Observations  # A mean that is a bare number is in their unit.

    def factor(self, given: Observations) -> float:
        """From a set's own unit to its functional's."""
        return given._kind._unit_factor(given.da.attrs.get("units"), self.value_unit, self.sites.space.unit)

    @property
    def mean_factor(self) -> float:
        """From the unit of a given mean to that of the quantity whose mean it is."""
        return 1.0 if self.owner is None else self.factor(self.first)

    def read(self, given: Observations, functional: Functional, places: Places, bias: int | None) -> ReadSet:
        """One set, which holds the bias of this number."""
        samples = self._values(given, functional, places)
        factor = self.factor(given)
        observed = ObservedFunctionals(self.field.place(functional, places.layout.space, *axes_of(places)), bias=bias)
        white, correlated = samples.noise[0] * factor**2 + self._white(given, functional), given.error_covariance
        sizes, rows = {dim: samples.values[0].sizes[dim] for dim in samples.layout.dims}, functional._row_count
        if isinstance(correlated, Model):
            if rows is not None:
                raise KrigError(
                    "Combinations have no places for a model of their noise. Give error_covariance as a matrix."
                )
            terms = bounded_terms(correlated, self.sites)
            terms = Terms(terms.structures, terms.sills * factor**2)
            noise = ModelField.among(terms.without_nugget(), self.sites)
            at = noise.place(functionals.Value(), places.layout.space, *axes_of(places))
            observed = dataclasses.replace(observed, model=(noise, at))
            white = white + terms.sills[-1, 0, 0]  # Its nugget is white, even between repeats.
        elif correlated is not None:
            order = own_order(places) if rows is None else np.arange(rows)
            matrix = (
                read_matrix(in_label_order(correlated, given.da), samples.site_count)[np.ix_(order, order)] * factor**2
            )
            observed = dataclasses.replace(observed, matrix=matrix)
            white = white + xr.Variable(tuple(sizes), 0 * np.diag(matrix).reshape(tuple(sizes.values())))  # NaN stays.
        scale = factor if isinstance(self.options.mean, str | xr.DataArray) else self.mean_factor
        means = tuple(mean * scale * share_of_mean(functional, sizes) for mean in samples.means)
        samples = dataclasses.replace(samples, values=(samples.values[0] * factor,), noise=(white,), means=means)
        if observed.placed.has_coordinates.any():
            variance = self.field.typical_variance(observed.placed) + np.max(observed.noise_variances())
            samples = with_doubt(samples, functional, float(variance), given.bias)
        return ReadSet(samples, observed, factor)

    def _values(self, given: Observations, functional: Functional, places: Places) -> Samples:
        values, layout, rows = places.source, places.layout, functional._row_count
        if rows is not None:
            if given.da.shape[-1:] != (rows,):
                raise KrigError(
                    f"{functional!r} needs {rows} values along the last dimension, but their shape is {given.da.shape}."
                )
            values, layout = given.da, bare(given.da.dims[-1], layout.space)
        options = dataclasses.replace(self.options, error_variance=given.error_variance)
        if has_trend(functional, self.owner):
            return read_samples_with_means(values, layout, options)
        zeros = (xr.Variable((), 0.0),) * len(Drift.parse(options.drift).covariates)
        return dataclasses.replace(read_samples_with_means(values, layout, without_trend(options)), covariates=zeros)

    def _white(self, given: Observations, functional: Functional) -> float:
        """The noise that the model brings."""
        if not isinstance(self.field, GravityField):
            return 0.0 if functional._is_mean or isinstance(functional, functionals.Derivative) else self.nugget
        unstated = given.error_variance is None and given.error_covariance is None
        return self.field.model.noise * (
            unstated and getattr(functional._point_functional, "unit", 0) == self.field.model.noise_unit
        )
