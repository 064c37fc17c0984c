"""Variogram models: families, sums, coregionalizations and their JSON."""

from xkrig.models import entries, families, space_time  # noqa: F401  Importing these fills the registries.
