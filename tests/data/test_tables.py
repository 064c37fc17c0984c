import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

import xkrig
from tests.support import agree
from xkrig import KrigError, KrigWarning

CLEAN = "x,y,rain\n1000.5,2000.25,1.5\n1100,2100,\n1200.125,-2200,30\n"
VALUES = [[1000.5, 1100, 1200.125], [2000.25, 2100, -2200], [1.5, np.nan, 30]]
MARKED = CLEAN.replace("2100,", "2100,NA")


def read(content, **options):
    return xkrig.read_points(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def workbook():
    pd.read_csv(io.StringIO(CLEAN)).to_excel(file := io.BytesIO(), index=False, startrow=2, startcol=1)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"separator {mark!r}": MARKED.replace(",", mark) for mark in ("\t", ";", "|", ", ", "   ", " \t")},
    **{f"missing {mark}": CLEAN.replace("2100,", f"2100,{mark}") for mark in ("NaN", "n/a", "-", "#N/A", "NULL", " ")},
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": MARKED.replace(",", " ").replace(".", ","),
    "quoted decimal comma": 'x,y,rain\n"1000,5","2000,25","1,5"\n1100,2100,\n"1200,125",-2200,30\n',
    "thousands": "x;y;rain\n1.000,5;2.000,25;1,5\n1.100;2.100;\n1.200,125;\u22122.200;30\n",
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "capitals": CLEAN.upper(),
    "titles": "Rain at x, y\n\nSurvey 2020,,\n" + CLEAN,
    "comments": "# made by hand\n# " + CLEAN.replace("\n1100", "\n# a note, with, many, commas\n1100"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "units in names": CLEAN.replace("x,y,rain", "x (m),y (m),rain [mm]"),
    "row of units": CLEAN.replace("rain\n", "rain\nm,m,mm\n"),
    "repeated header": CLEAN.replace("\n1100", "\nx,y,rain\n1100"),
    "geo-eas": "A title\n3\nx\ny\nrain\n" + MARKED.split("\n", 1)[1].replace(",", " "),
    "wrapped header with units": CLEAN.replace("rain", '"rain\n(mm)"'),
    "dashes under the names": CLEAN.replace("rain\n", "rain\n-,-,-\n"),
    "header again after blanks": CLEAN.replace("\n1100", "\n\n\n# more\nx,y,rain\n1100"),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("form", FORMS)
def test_usual_forms_give_the_clean_result(form):
    found = read(FORMS[form])
    found = found.rename({name: name.lower() for name in found.variables if name != name.lower()})
    assert list(found.data_vars) == ["rain"] and found.rain.dims == ("point",)
    np.testing.assert_array_equal([found.x, found.y, found.rain], VALUES)
    assert found.rain.attrs.get("units") == ("mm" if "units" in form else None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no line of column names"),
        ("1,2,3\n4,5,6\n", "no line of column names"),
        ("x,y,rain\n", "no rows"),
        ("a,b,rain\n1,2,3\n", "x= and y="),
        ("x,y,rain,rain\n1,2,3,4\n", "Two columns"),
        ("x,y,rain\n1,2,3\n1,5,2,5,3\n", "Line 3 has 5 values"),
        ("x y a b\n1 2 3 4\n1 5 2\n", "Line 3 has 3 values"),
        ("x;y;rain\n1;2;1,234\n3;4;5,678\n", "decimal="),
        ("x,y,rain\n1,2,3\n4O,5,6\n7,8,9\n", "'4O' in line 3"),
        ("lon,lat,rain\n45,120,3\n", "swapped"),
        ("id,date,x,y,rain\na,01/02/2024,1,2,3\na,02/02/2024,1,2,4\n", "dayfirst"),
        ("id,date,x,y,rain\na,2024-01-01,1,2,3\na,2024-01-01,1,2,4\na,2024-01-02,1,2,4\n", "several rows"),
        ("Survey 1\nx,y,v\n1,2,3\n\nSurvey 2\nx,y,v\n5,2,30\n", "'Survey 2' in line 5"),
        ("x,y,zinc,lead\n1,2,3,30\nx,y,lead,zinc\n5,2,50,5\n", "another table"),
        ('x,y,name,v\n1,2,Farm,3\n2,3,",4\n3,4,Mill,5\n4,5,",6\n', "quote in line 3"),
        ("x;y;v\n7.125;46.375;1,5\n7.625;46.625;3,3\n", "decimal="),
        ("x;y;v\n7.5;46.5;1,250\n7.6;46.6;3,375\n", "decimal="),
        ("x;y;v\n181072;333611;980\n181025;333558;1.141\n", "decimal="),
        ("x,y,v\n1,10,5,3\n2,20,6,4\n", "4 values under 3"),
        ("X,Y_local,v\n1,2,3\n", "x= and y="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "whole"),
    ],
)
def test_faults_and_ambiguities_are_named(content, cause):
    with pytest.raises(KrigError, match=cause):
        read(content)


def test_doubts_are_warned_of():
    with pytest.warns(KrigWarning, match="-9999, far from the rest"):
        agree(read(CLEAN.replace("2100,", "2100,-9999")).rain, VALUES[2], gaps=True)
    assert read(CLEAN.replace("2100,", "2100,-9999"), missing=[]).rain[1] == -9999
    with pytest.warns(KrigWarning, match="'<0.1' in line 3.*kept as text"):
        read(CLEAN.replace("2100,", "2100,<0.1"))
    with pytest.warns(KrigWarning, match="notes or totals"):
        agree(read(CLEAN + "Total,,31.5\n").rain, VALUES[2], gaps=True)
    with pytest.warns(KrigWarning, match="Windows-1252"):
        assert "höhe" in read(CLEAN.replace("rain", "höhe").encode("cp1252"))


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-31", "2024-02-01"),
        ("31.01.2024", "01.02.2024"),
        ("1/31/2024", "2/1/2024"),
        ("20240131", "20240201"),
        ("31 Jan 2024", "1 Feb 2024"),
        ("Wed 31/01/2024", "Thu 01/02/2024"),
    ],
    ids=str,
)
@pytest.mark.parametrize("labelled", [True, False])
def test_long_tables_become_time_by_station(dates, labelled):
    rows = [("007", dates[1], 5, 45, 300, 2.5), ("007", dates[0], 5, 45, 300, 1), ("012", dates[0], 6, 46, 900, 3)]
    table = pd.DataFrame(rows, columns=["Station", "Date", "lon", "lat", "elevation", "rain"]).iloc[
        :, int(not labelled) :
    ]
    for found in (read(table.to_csv(index=False)), xkrig.read_points(table)):
        assert (
            found.rain.dims == ("time", "station")
            and found.elevation.dims == ("station",)
            and found.krig.crs.is_geographic
        )
        assert found.time.dt.day.values.tolist() == [31, 1] and (
            not labelled or found.station.values.tolist() == ["007", "012"]
        )
        agree(found.rain, [[1, 3], [2.5, np.nan]], gaps=True)


def test_frames_with_named_columns():
    table = pd.DataFrame(
        {"E": [1.0, 2], "N": [3, 4], "Depth": [5, 6], "grade": pd.array([1, None], "Int64")}, index=[7, 3]
    )
    found = xkrig.read_points(table, x="e", y="n", vertical="depth", crs=32632)
    assert set(found.coords) == {"E", "N", "Depth", "spatial_ref"} and found.grade.krig.crs.to_epsg() == 32632
    agree(found.grade, [1, np.nan], gaps=True)


@pytest.mark.parametrize(
    "content",
    [
        "site,x,y,v,ok\nA,1,2,3,Y\nB,2,3,4,N\n",
        "site,region,x,y,v\nA,North,1,2,3\nB,East,2,3,4\n",
        "id,x,y,v\n#1,1,2,3\nA2,2,3,4\n",
        "PK,x,y,v\n1,1,2,3\n2,2,3,4\n",
        "Easting,Northing,v,Y\n1,2,3,9\n2,3,4,9\n",
        "x,y,date,v\n1,2,13/02/24,3\n2,3,unknown,4\n",
        "x,y,v,Cr (VI),Cr (III),log(zinc)\n1,2,3,0,0,0\n2,3,4,0,0,0\n",
    ],
)
def test_other_columns_do_not_get_in_the_way(content):
    found = read(content)
    assert found.v.values.tolist() == [3, 4] and not any("units" in variable.attrs for variable in found.values())
    agree(found.v.krig.variogram(1, max_lag=2).distance, 2**0.5)


def test_degrees_are_known_by_name_or_unit():
    assert read("LON_DD,LAT_DD,v\n7.5,46.5,1\n", x="LON_DD", y="LAT_DD").krig.crs.is_geographic
    assert read("decimalLongitude,decimalLatitude,v\n7.5,46.5,1\n").krig.crs.is_geographic
    with pytest.warns(KrigWarning, match="sign is turned"):
        found = read("Longitude (W),Latitude (S),v\n70.5,33.5,1\n")
    assert (found.Longitude.item(), found.Latitude.item()) == (-70.5, -33.5)


def test_marks_add_to_the_search_for_sentinels_and_totals_are_no_samples():
    with pytest.warns(KrigWarning, match="-9999"):
        agree(read("x,y,v\n1,2,3\n2,3,<0.1\n4,4,-9999\n", missing=["<0.1"]).v, [3, np.nan, np.nan], gaps=True)
    agree(read("x,y,v\n1,2,3\n4,4,-9999.0\n", missing=["-9999"]).v, [3, np.nan], gaps=True)
    with pytest.warns(KrigWarning, match="totals"):
        agree(read("site,x,y,v\na,1,2,3\nb,3,4,5\nMean,2,3,4\n").v, [3, 5])


@pytest.mark.parametrize("clock", [("06:00", "18:30"), ("0600", "1830"), ("6:00 AM", "6:30 PM")], ids=str)
def test_clock_times_add_to_the_dates(clock):
    rows = [
        f"{name},{x},46,20240101,{hour},{x + step}"
        for name, x in (("a", 7), ("b", 8))
        for step, hour in enumerate(clock)
    ]
    found = read("\n".join(["station,lon,lat,date,time,rain", *rows]))
    assert found.time.dt.strftime("%d %H:%M").values.tolist() == ["01 06:00", "01 18:30"]
    agree(found.rain, [[7, 8], [8, 9]])
