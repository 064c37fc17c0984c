"""Variogram models: families, sums, coregionalizations and their JSON."""

from xkrig.models import families as _families  # noqa: F401  Fills the register of families.
