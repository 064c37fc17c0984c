"""Variogram models: families, sums, coregionalizations and their JSON."""

from xkrig.models import families, json_formats, space_time  # noqa: F401  Importing these fills the registries.
