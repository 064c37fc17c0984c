"""Times as tables write them, and the column types and missing codes of DataFrames."""

import io

import numpy as np
import pandas as pd
import pytest

import xkrig
from tests.support import agree
from xkrig import KrigError, KrigWarning

DAYS = ["2024-01-31T00:00", "2024-02-01T00:00"]
HOURS = ["2024-01-31T06:00", "2024-01-31T18:00"]


def read(names, first, second, **options):
    rows = [
        f"s{site},{7 + site},46,{stamp},{2 * step + site}"
        for site in (0, 1)
        for step, stamp in enumerate([first, second])
    ]
    return xkrig.read_points(io.StringIO("\n".join([f"station,lon,lat,{names},rain", *rows])), **options)


def check(found, times):
    assert list(found) == ["rain"] and found.rain.dims == ("time", "station")
    assert np.datetime_as_string(found.time.values, "m").tolist() == times
    agree(found.rain, [[0, 1], [2, 3]])


@pytest.mark.parametrize(
    ("names", "first", "second", "times"),
    [
        ("valid", "2024-01-31", "2024-02-01", DAYS),
        ("Messtag", "31.01.2024", "01.02.2024", DAYS),
        ("when", "31 janv. 2024", "1 février 2024", DAYS),
        ("when", '"Jan 31, 2024"', '"Feb 1, 2024"', DAYS),
        ("when", "31JAN2024", "01FEB2024", DAYS),
        ("when", "20240131", "20240201", DAYS),
        ("MESS_DATUM", "2024013106", "2024013118", HOURS),
        ("valid", "2024-01-31T07:00+01:00", "2024-01-31 18:00 UTC", HOURS),
        ("valid", "2024-01-30 24:00", "2024-01-31 24:00", DAYS),
        ("MJD", "60340", "60341", DAYS),
        ("opened,valid", "1990-05-01,2024-01-31", "1990-05-01,2024-02-01", DAYS),
        ("year,month,day", "2024,1,31", "2024,2,1", DAYS),
        ("Tag,Monat,Jahr", "31,Januar,2024", "1,Feb,2024", DAYS),
        ("YEAR,DOY", "2024,31", "2024,32", DAYS),
        ("YY,MM,DD,hh,mm", "2024,1,31,6,0", "2024,1,31,18,0", HOURS),
        ("year,month,day,time", "2024,1,31,06:00", "2024,1,31,18:00", HOURS),
        ("date,hour", "2024-01-31,6", "2024-01-31,18", HOURS),
        ("Date Local,Time Local", "2024-01-31,06:00", "2024-01-31,18:00", HOURS),
        ("Datum,time", "2024-01-31,06:00", "2024-01-31,18:00", HOURS),
        ("año,mes", "2023,12", "2024,1", ["2023-12-01T00:00", "2024-01-01T00:00"]),
        ("date", "202312", "202401", ["2023-12-01T00:00", "2024-01-01T00:00"]),
        ("year", "2023", "2024.5", ["2023-01-01T00:00", "2024-07-02T00:00"]),
    ],
)
def test_time_is_found(names, first, second, times):
    check(read(names, first, second), times)


@pytest.mark.slow
def test_time_is_named_or_declined():
    found = read("a,b,c,d", "2024,1,31,6", "2024,1,31,18", time=["a", "b", "c", "d"])
    check(found, HOURS)
    assert found.d.values.tolist() == [6, 18]
    check(read("day,month,year", "31,1,2024", "1,2,2024", time=("day", "month", "year")), DAYS)
    assert read("year", "2023", "2024", time="year").time.values.tolist() == [2023, 2024]
    assert read("year", "1", "2").time.values.tolist() == [1, 2]
    with pytest.warns(KrigWarning, match="kept as labels"):
        assert read("valid", "Jan-24", "Feb-24").time.values.tolist() == ["Jan-24", "Feb-24"]
    assert read("date", "2024-01-31", "2024-02-01", time=[]).rain.dims == ("point",)


@pytest.mark.parametrize("days", [("45322", "45323"), ("31-Jan-24", "01-Feb-24")], ids=str)
def test_spreadsheet_dates_are_read_with_a_warning_until_confirmed(days):
    with pytest.warns(KrigWarning, match="is 2024-01-31"):
        check(read("obs_date", *days), DAYS)
    check(read("obs_date", *days, time="obs_date"), DAYS)


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("week", "1", "2"),
        ("valid", "45322", "45323"),
        ("month,day", "1,31", "2,1"),
        ("at", "06:00", "18:00"),
        ("from,to", "2024-01-01,2024-01-02", "2024-01-02,2024-01-03"),
    ],
)
def test_times_are_never_mixed_in_silence(names, first, second):
    with pytest.warns(KrigWarning, match="all dates mixed"):
        assert read(names, first, second).rain.dims == ("point",)


@pytest.mark.parametrize(
    ("names", "first", "second", "cause"),
    [
        ("year,month,day", "2023,2,28", "2023,2,29", "not a date"),
        ("year,month", "2023,12", "2023,13", "no month"),
        ("year,month,day", "24,1,1", "24,1,2", "no year"),
        ("year,month,day", "2024,1,1", "2024,,2", "missing in 2 row"),
        ("valid", "01/02/2024", "02/02/2024", "dayfirst"),
    ],
)
def test_doubtful_times_are_refused(names, first, second, cause):
    with pytest.raises(KrigError, match=cause):
        read(names, first, second)


def test_a_survey_keeps_its_points_and_its_columns():
    found = xkrig.read_points(io.StringIO("x,y,year,month,day,v\n1,2,2024,1,31,5\n3,4,2024,2,1,6\n"))
    assert found.v.dims == found.time.dims == ("point",) and found.year.values.tolist() == [2024] * 2


@pytest.mark.parametrize(
    ("header", "variable", "times"),
    [
        ("2024-01-31,2024-02-01", "value", DAYS),
        ("1/31/2024,2/1/2024", "value", DAYS),
        ("20240131,20240201", "value", DAYS),
        ("X2024.01.31,X2024.02.01", "value", DAYS),
        ("rain_2024_01_31,rain_2024_02_01", "rain", DAYS),
        ("Dec 2023,Jan 2024", "value", ["2023-12-01T00:00", "2024-01-01T00:00"]),
        ("2023,2024", "value", ["2023-01-01T00:00", "2024-01-01T00:00"]),
    ],
)
def test_wide_tables(header, variable, times):
    text = f"station,lon,lat,height,{header}\na,7,46,300,0,2\nb,8,46,400,1,3\n"
    found = xkrig.read_points(io.StringIO(text))
    check(found.rename({variable: "rain"}), times)
    assert found.height.dims == ("station",) and "time" not in xkrig.read_points(io.StringIO(text), time=[])


@pytest.mark.parametrize("form", ["zoned", "numpy_nullable", "pyarrow", "category", "objects", "parquet"])
def test_column_types_of_frames(form):
    when = pd.to_datetime(HOURS, utc=True).tz_convert("Europe/Zurich").repeat(2)
    table = pd.DataFrame({"site": list("abab"), "lon": [7.5, 8] * 2, "lat": 46, "when": when, "rain": [0, 1, None, 3]})
    if form in ("numpy_nullable", "pyarrow"):
        table = table.convert_dtypes(dtype_backend=form)
    elif form != "zoned":
        table = table.astype(object if form == "objects" else "category")
    found = xkrig.read_points(io.BytesIO(table.to_parquet()) if form == "parquet" else table)
    assert found.station.values.tolist() == ["a", "b"] and found.rain[1, 0].isnull()
    check(found.fillna(2), HOURS)


@pytest.mark.parametrize("code", [-8888, -7777, -9998, -99999999, -999.9, 32767])
def test_undeclared_codes(code):
    with pytest.warns(KrigWarning, match=f"{code}, far from the rest"):
        found = xkrig.read_points(pd.DataFrame({"x": [0, 1, 2], "y": [-99, 0, 1], "rain": [1.5, code, 3]}))
    agree([found.y, found.rain], [[-99, 0, 1], [1.5, np.nan, 3]], gaps=True)


def test_doubtful_headers_and_labels_are_warned_of():
    with pytest.warns(KrigWarning, match="count of days"):
        assert "45322" in xkrig.read_points(io.StringIO("x,y,45322,45323\n1,2,3,4\n"))
    rows = [f"{name},7,46,2024-01-0{day},1" for day, name in enumerate(["Alp", "Alp", "ALP."], 1)]
    with pytest.warns(KrigWarning, match="spelled alike"):
        assert xkrig.read_points(io.StringIO("\n".join(["site,x,y,date,v", *rows]))).sizes["station"] == 2


@pytest.mark.parametrize("minutes", ["10", "45"])
def test_minutes_after_midnight_are_not_hours(minutes):
    found = read("date,time", "2024-01-31,0000", f"2024-01-31,00{minutes}").time.values
    assert found.astype("M8[m]").astype(str).tolist() == ["2024-01-31T00:00", f"2024-01-31T00:{minutes}"]
