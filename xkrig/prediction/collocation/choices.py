"""Which field, space and drift a collocation has: those of a variogram model, of gravity, or of velocities."""

from xkrig import functionals
from xkrig.errors import KrigError
from xkrig.functionals import Functional
from xkrig.geometry.projections import wgs84
from xkrig.geometry.sites import Sites
from xkrig.geometry.space import Space
from xkrig.kernels.system import Trend
from xkrig.models.base import Model, Sum
from xkrig.models.degree_variances import DegreeVariances
from xkrig.models.terms import Terms
from xkrig.prediction.apply.checks import checked_terms
from xkrig.prediction.collocation.drift import DriftColumns
from xkrig.prediction.collocation.fields import Field, ModelField
from xkrig.prediction.collocation.gravity import GravityField
from xkrig.prediction.collocation.velocities import PlateMotion, Velocity, VelocityField
from xkrig.prediction.solvers.site_warnings import warn_of_unsuited_sites


def space_of(first: Functional, own: Space) -> Space:
    """The space of the observations. Velocities go east and north on the globe, whatever map they are drawn on."""
    if not isinstance(first, Velocity):
        return own
    if own.horizontal_axes < 2 or own.has_vertical:
        raise KrigError("Strain needs stations and targets on a map, with x and y and no vertical. Drop any vertical.")
    return Space(wgs84(), True, None, 2) if own.crs is not None and not own.geographic else own


def field_of(
    model: Model | DegreeVariances, kinds: list[Functional], sites: Sites, unit: str | None
) -> tuple[Field, float]:
    """The field of these functionals, the wanted one last; and its nugget, if that counts as noise instead."""
    field: Field
    nugget, moving = 0.0, isinstance(kinds[0], Velocity)
    if isinstance(model, DegreeVariances):
        field = GravityField(model)
    else:
        if unit != sites.space.unit:
            model = Sum(model.nugget, tuple(part.in_unit(unit) for part in model.structures))
        terms = bounded_terms(model, sites)
        if (moving or isinstance(kinds[-1], functionals.Derivative)) and all(kind._row_count is None for kind in kinds):
            terms, nugget = terms.without_nugget(), float(terms.sills[-1, 0, 0])
        field = VelocityField(ModelField.among(terms, sites)) if moving else ModelField.among(terms, sites)
    for functional in kinds:
        field.check(functional)
    if not isinstance(model, DegreeVariances):
        warn_of_unsuited_sites(terms, "all", sites)
    return field, nugget


def columns_of(field: Field, sites: Sites, trend: Trend) -> DriftColumns:
    """The drift, measured from the middle of the sites."""
    columns = DriftColumns(trend=trend, origin=sites.box.mean(axis=0)[:, None], step=sites.extent or 1.0)
    return PlateMotion(**vars(columns), field=field) if isinstance(field, VelocityField) else columns


def bounded_terms(model: Model, sites: Sites) -> Terms:
    """A model that has a covariance, among these sites."""
    terms = checked_terms(model, sites.space)
    if not terms.bounded:
        raise KrigError(
            "Collocation needs a covariance, which an unbounded model lacks. "
            "Use a model with a sill, or .krig.predict()."
        )
    return terms
