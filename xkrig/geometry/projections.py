"""Coordinate reference systems, and the transformations between them."""

import functools

import pyproj

from xkrig.errors import KrigError


def parse_crs(value: object) -> pyproj.CRS:
    """Return the CRS for anything that pyproj takes, or raise a `KrigError`."""
    try:
        return pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError as error:
        raise KrigError(f"crs={value!r} is not a known CRS. Give an EPSG code, WKT or a PROJ string.") from error


@functools.cache
def wgs84() -> pyproj.CRS:
    """Return WGS 84, which is assumed for longitude and latitude where no CRS is given."""
    return pyproj.CRS.from_epsg(4326)


def horizontal_crs(crs: pyproj.CRS) -> pyproj.CRS:
    """Return a CRS without its vertical part or datum shift."""
    if crs.is_compound:
        return horizontal_crs(crs.sub_crs_list[0])
    return horizontal_crs(crs.source_crs) if crs.is_bound and crs.source_crs else crs


@functools.lru_cache(maxsize=32)
def transformer(source: str, target: str) -> pyproj.Transformer:
    """Return a transformer between two CRSs that are given as WKT. It takes and gives x before y."""
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        names = " to ".join(repr(pyproj.CRS.from_wkt(text).name) for text in (source, target))
        raise KrigError(f"There is no transformation from {names}. Give both sides a CRS on the Earth.") from error
