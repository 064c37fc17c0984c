"""Read one set of observations: its values, places and noise."""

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
from xkrig.prediction.collocation.drift import has_trend
from xkrig.prediction.collocation.field_setup import bounded_terms
from xkrig.prediction.collocation.fields import Field, ModelField
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.input_warnings import with_magnitude_warning
from xkrig.prediction.collocation.observations import Observations, in_label_order, read_noise_matrix
from xkrig.prediction.collocation.places import coordinate_arrays, layout_without_coordinates, source_order
from xkrig.prediction.collocation.solver import ObservedFunctionals
from xkrig.prediction.options import Options
from xkrig.prediction.read.inputs import read_samples_with_means


def without_trend(options: Options) -> Options:
    """The options for a quantity that has no part in the mean or the trend: no drift, and 0 as any known mean."""
    return dataclasses.replace(options, drift=None, mean=0.0 if options.known_mean else options.mean)


def response_to_constant(functional: Functional, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """A functional's value for a field that is 1 everywhere."""
    response = np.asarray(functional._response_to_constant)
    return (
        xr.Variable(tuple(sizes), response.reshape(tuple(sizes.values())))
        if response.ndim
        else xr.Variable((), response)
    )


class ReadSet(NamedTuple):
    """One set of observations, in its functional's unit."""

    samples: Samples
    observed: ObservedFunctionals
    factor: float  # from the set's given unit to its functional's unit


@dataclasses.dataclass(frozen=True)
class SetReader:
    """Reads the sets of observations of one call, and holds what they have in common."""

    field: Field
    sites: Sites
    options: Options
    trend_quantity: type[Functional] | None  # in the gravity field, the quantity that the trend belongs to
    value_unit: str | None  # the unit of the field's values
    nugget: float  # the model's nugget where that counts as noise, and otherwise 0
    first: Observations  # the first set, whose unit is that of a mean given as a number

    def factor(self, observations: Observations) -> float:
        """The factor from a set's given unit to its functional's unit."""
        return observations._functional._unit_factor(
            observations.da.attrs.get("units"), self.value_unit, self.sites.space.unit
        )

    @property
    def mean_factor(self) -> float:
        """The factor from the unit of a given mean to that of the quantity whose mean it is."""
        return 1.0 if self.trend_quantity is None else self.factor(self.first)

    def read(self, observations: Observations, functional: Functional, places: Places, bias: int | None) -> ReadSet:
        """Read one set, and convert it to its functional's unit. `bias` is the index of its unknown offset, if any."""
        samples = self._read_samples(observations, functional, places)
        factor = self.factor(observations)
        space, coordinates = places.layout.space, coordinate_arrays(places)
        observed = ObservedFunctionals(self.field.place(functional, space, *coordinates), bias=bias)
        white = samples.noise[0] * factor**2 + self._model_noise(observations, functional)
        correlated = observations.error_covariance
        sizes = {dim: samples.values[0].sizes[dim] for dim in samples.layout.dims}
        rows = functional._row_count
        if isinstance(correlated, Model):
            if rows is not None:
                raise KrigError(
                    "Combinations have no places for a model of their noise. Give error_covariance as a matrix."
                )
            terms = bounded_terms(correlated, self.sites)
            terms = Terms(terms.structures, terms.sills * factor**2)
            noise_field = ModelField.from_sites(terms.without_nugget(), self.sites)
            noise_places = noise_field.place(functionals.Value(), space, *coordinates)
            observed = dataclasses.replace(observed, model=(noise_field, noise_places))
            white = white + terms.sills[-1, 0, 0]  # The noise model's nugget is white, even between duplicates.
        elif correlated is not None:
            order = source_order(places) if rows is None else np.arange(rows)
            matrix = read_noise_matrix(in_label_order(correlated, observations.da), samples.site_count)
            matrix = matrix[np.ix_(order, order)] * factor**2
            observed = dataclasses.replace(observed, matrix=matrix)
            # A NaN on the matrix's diagonal makes that observation's white noise NaN too.
            white = white + xr.Variable(tuple(sizes), 0 * np.diag(matrix).reshape(tuple(sizes.values())))
        mean_factor = factor if isinstance(self.options.mean, str | xr.DataArray) else self.mean_factor
        means = tuple(mean * mean_factor * response_to_constant(functional, sizes) for mean in samples.means)
        samples = dataclasses.replace(samples, values=(samples.values[0] * factor,), noise=(white,), means=means)
        if observed.placed.has_coordinates.any():
            variance = self.field.typical_variance(observed.placed) + np.max(observed.noise_variances())
            samples = with_magnitude_warning(samples, functional, float(variance), observations.bias)
        return ReadSet(samples, observed, factor)

    def _read_samples(self, observations: Observations, functional: Functional, places: Places) -> Samples:
        """Read a set's values, white noise, mean and covariates, still in the set's given unit."""
        values, layout = places.source, places.layout
        rows = functional._row_count
        if rows is not None:
            if observations.da.shape[-1:] != (rows,):
                raise KrigError(
                    f"{functional!r} needs {rows} values along the last dimension, "
                    f"but their shape is {observations.da.shape}."
                )
            values, layout = observations.da, layout_without_coordinates(observations.da.dims[-1], layout.space)
        options = dataclasses.replace(self.options, error_variance=observations.error_variance)
        if has_trend(functional, self.trend_quantity):
            return read_samples_with_means(values, layout, options)
        zeros = (xr.Variable((), 0.0),) * len(Drift.parse(options.drift).covariates)
        return dataclasses.replace(read_samples_with_means(values, layout, without_trend(options)), covariates=zeros)

    def _model_noise(self, observations: Observations, functional: Functional) -> float:
        """The variance of the white noise that the model adds: its nugget, or a gravity model's fitted noise."""
        if not isinstance(self.field, GravityField):
            return 0.0 if functional._is_mean or isinstance(functional, functionals.Derivative) else self.nugget
        is_unstated = observations.error_variance is None and observations.error_covariance is None
        has_noise_unit = getattr(functional._point_functional, "unit", 0) == self.field.model.noise_unit
        return self.field.model.noise if is_unstated and has_noise_unit else 0.0
