"""Variogram models: families, sums, coregionalizations and their JSON."""

from xkrig.models import coregionalization, degree_variances, families  # noqa: F401  They fill the registers.
