"""Places as tables write them: angles, geometries and GIS files."""

import io
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import xkrig
from tests.support import agree
from xkrig import KrigError, KrigWarning


def read(text, **options):
    return xkrig.read_points(io.StringIO(text), **options)


def places(ds):
    return [
        next(coordinate for coordinate in ds.coords.values() if coordinate.attrs.get("axis") == axis).values
        for axis in "XY"
    ]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ("0.51W", "45.21N"),
        ("W0.51", "N 45.21"),
        ("-0.51°", "+45.21°"),
        ("0.51° west", "45.21 North"),
        ("0°30'36\"W", "45°12'36\"N"),
        ("-0° 30\u2032 36\u2033", "45º 12\u2019 36\u201d"),
        ("-0°30'36''", "45°12.6'"),
        ("-0 30.6'", "45 12.6"),
        ("-0:30:36", "45:12:36"),
        ("000 30 36 W", "45 12 36 N"),
        ("000-30-36W", "45-12-36.0N"),
        ("0d30m36sW", "45d12m36s"),
        ("0W30.6", "45N12.6"),
        ("W 0 deg 30.6 min", "N45°12.6'"),
    ],
)
def test_angles_in_one_cell(lon, lat, separator):
    found = read(f"id|lon|lat|v\na|{lon}|{lat}|1\nb|{lon}|{lat}|2\n".replace("|", separator))
    agree(places(found), [[-0.51] * 2, [45.21] * 2])
    assert found.v.values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "lon_deg,lon_min,lat_deg,lat_min,v\n-0,30,-45,12,1",
        "LonD,LonM,LonS,LatD,LatM,LatS,v\n0,-29,60,-45,12,0,1",
        "lon_d,lon_m,EW,lat_d,lat_m,NS,v\n0,30,W,45,12,S,1",
        "lon (deg),lon (min),lat (deg),lat (min),hemisphere,v\n0,30,45,12,SW,1",
        "lon,lon_dir,lat,lat_dir,v\n0.5,West,45.2,south,1",
        "lon,,lat,,v\n0.5,W,45.2,S,1",
        "x;y;v\n0,5°W;45d12m0S;1",
        "lon (degrees west),lat (degrees south),v\n-0.5,-45.2,1",
    ],
)
def test_angles_in_several_columns(text):
    found = read(text)
    agree(places(found), [[-0.5], [-45.2]])
    assert list(found) == ["v"] and found.krig.crs.is_geographic


@pytest.mark.parametrize(
    "text",
    [
        "lon (degrees),lat (degrees),v\n7,45,1",
        "lon,lat,lat_min,lat_max,v\n7,45,44,46,1",
        "lon,lat,v,hemisphere\n7,45,1,N",
    ],
)
def test_what_only_resembles_a_part_moves_nothing(text):
    agree(places(read(text)), [[7], [45]])


def test_doubtful_signs_are_warned_of():
    with pytest.warns(KrigWarning, match="'wind' is not read as the hemisphere"):
        assert read("lon,lat,v,wind\n7,45,1,W").lon == 7
    with pytest.warns(KrigWarning, match="-0"):
        xkrig.read_points(pd.DataFrame({"lon": [0, -1], "lon_min": [30, 6], "lat": [5.5, 6], "v": [1, 2]}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lon,lat,v\n45N,7E,1", "swapped"),
        ("lon,lat,v\n-7W,45N,1", "minus sign and a hemisphere"),
        ("lon,lat,v\n7°75',45°,1", "impossible"),
        ("lon,lat,v\n7W,45N,1\n8,45N,2", "line 3, with no hemisphere"),
        ("lon,lat,v\n7°E,45N,1\n8°O,45N,2", "no angle"),
        ("x,y,v\n100E,80N,1", "not a number"),
        ("lon,lat,NS,v\n7,45,S,1\n7,46,,1", "taken as the hemisphere"),
        ("lon,lat,lat_min,v\n7,45,75,1", "0 to 60"),
        ('v,WKT\n1,"POLYGON ((0 0, 1 0, 1 1, 0 0))"', "POLYGON"),
        ('v,WKT\n1,"MULTIPOINT (0 0, 1 0)"', "MULTIPOINT"),
        ("v,WKT\n1,POINT (1)", "no point"),
        ("v,WKT\n1,SRID=4326;POINT (1 2)\n2,SRID=3857;POINT (1 2)", "mixes the SRIDs"),
    ],
)
def test_doubtful_places_are_refused(text, cause):
    with pytest.raises(KrigError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("cell", "code", "height"),
    [
        ("POINT (7.5 45)", None, None),
        ("Point Z (7.5 45 300)", None, 300),
        ("POINT M (7.5 45 9)", None, None),
        ("MULTIPOINT ((7.5 45))", None, None),
        ("SRID=4326;POINT(7.5 45 300)", 4326, 300),
        ("0101000020E61000000000000000001E400000000000804640", 4326, None),
    ],
)
def test_a_column_of_points(cell, code, height):
    found = read(f"shape,v\n{cell},1\n{cell},2\n")
    agree(places(found), [[7.5] * 2, [45] * 2])
    assert list(found) == ["v"] and (found.krig.crs and found.krig.crs.to_epsg()) == code
    assert (found.z[0] if "z" in found.coords else None) == height


@pytest.fixture
def layer():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy([5e5, 6e5], [52e5, 53e5])
    return geopandas.GeoDataFrame({"v": [1.5, None], "x": [8, 9]}, geometry=points, crs=32632)


@pytest.mark.parametrize("name", ["frame", "a.parquet", "a.geojson", "a.gpkg", "a.shp", "a.zip"])
def test_gis_files_keep_their_crs(layer, tmp_path, name):
    source = tmp_path / name
    if name == "frame":
        source = layer.rename_geometry("place").set_axis([7, 3])
    elif name == "a.parquet":
        layer.to_parquet(source)
    elif name == "a.zip":
        layer.to_file(tmp_path / "b.shp")
        with zipfile.ZipFile(source, "w") as archive:
            for path in tmp_path.glob("b.*"):
                archive.write(path, f"folder/{path.name}")
    else:
        layer.to_file(source)
    found = xkrig.read_points(source)
    agree([*places(found), found.v, found.x_column], [[5e5, 6e5], [52e5, 53e5], [1.5, np.nan], [8, 9]], gaps=True)
    assert found.v.krig.crs.to_epsg() == 32632


def test_layers_are_chosen_and_other_geometries_refused(layer, tmp_path):
    layer.to_file(path := tmp_path / "a.gpkg", layer="wells")
    layer.set_geometry(layer.buffer(5)).to_file(path, layer="fields")
    with pytest.raises(KrigError, match="sheet="):
        xkrig.read_points(path)
    with pytest.raises(KrigError, match="Polygon"):
        xkrig.read_points(path, sheet="fields")
    assert xkrig.read_points(path, sheet="wells").v[0] == 1.5


def test_geojson_as_text_and_without_the_extra(monkeypatch):
    feature = {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": [7, 45]},
        "properties": {"v": 1.5, "tags": [1]},
    }
    text = json.dumps({"type": "FeatureCollection", "features": [feature]})
    assert read(text).krig.crs.to_epsg() == 4326
    with pytest.raises(KrigError, match="Cannot read this as GeoJSON"):
        read(text[:-9])
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(KrigError, match=r"xkrig\[geo\]"):
        read(text)
