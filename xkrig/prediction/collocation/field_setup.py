"""Set up the space, the random field and the drift of a collocation: for a variogram model, gravity or velocities."""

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


def collocation_space(functional: Functional, space: Space) -> Space:
    """The space to collocate in. Velocities go east and north on the globe, whatever map they are drawn on."""
    if not isinstance(functional, Velocity):
        return space
    if space.horizontal_axes < 2 or space.has_vertical:
        raise KrigError("Strain needs stations and targets on a map, with x and y and no vertical. Drop any vertical.")
    return Space(wgs84(), True, None, 2) if space.crs is not None and not space.geographic else space


def make_field(
    model: Model | DegreeVariances, all_functionals: list[Functional], sites: Sites, unit: str | None
) -> tuple[Field, float]:
    """The random field, and the model's nugget if that counts as noise instead of signal (otherwise 0).

    `all_functionals` are those observed, and then the target's. `unit` is the length unit that the model is given in.
    """
    field: Field
    nugget = 0.0
    if isinstance(model, DegreeVariances):
        field = GravityField(model)
    else:
        if unit != sites.space.unit:
            model = Sum(model.nugget, tuple(structure.in_unit(unit) for structure in model.structures))
        terms = bounded_terms(model, sites)
        is_velocity = isinstance(all_functionals[0], Velocity)
        needs_slopes = is_velocity or isinstance(all_functionals[-1], functionals.Derivative)
        if needs_slopes and all(functional._row_count is None for functional in all_functionals):
            nugget = float(terms.sills[-1, 0, 0])
            terms = terms.without_nugget()
        scalar_field = ModelField.from_sites(terms, sites)
        field = VelocityField(scalar_field) if is_velocity else scalar_field
    for functional in all_functionals:
        field.check(functional)
    if not isinstance(model, DegreeVariances):
        warn_of_unsuited_sites(terms, "all", sites)
    return field, nugget


def make_drift_columns(field: Field, sites: Sites, trend: Trend) -> DriftColumns:
    """The drift columns, measured from the middle of the sites. For velocities they are a plate's motion."""
    columns = DriftColumns(trend=trend, origin=sites.box.mean(axis=0)[:, None], step=sites.extent or 1.0)
    return PlateMotion(**vars(columns), field=field) if isinstance(field, VelocityField) else columns


def bounded_terms(model: Model, sites: Sites) -> Terms:
    """The model's terms in the space of the sites. An unbounded model is refused, since it has no covariance."""
    terms = checked_terms(model, sites.space)
    if not terms.bounded:
        raise KrigError(
            "Collocation needs a covariance, which an unbounded model lacks. "
            "Use a model with a sill, or .krig.predict()."
        )
    return terms
