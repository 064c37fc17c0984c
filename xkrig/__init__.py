"""Variograms, kriging and collocation for xarray. Importing it adds the `.krig` accessor."""

from xkrig import accessor as _accessor  # noqa: F401  Registers `.krig`.
from xkrig import public as _public

__all__ = sorted(name for name in _public.MODULE_BY_NAME if not name.startswith("_"))
__getattr__ = _public.load


def __dir__() -> list[str]:
    return list(_public.MODULE_BY_NAME)
