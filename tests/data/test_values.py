"""Stored numbers become the values that CF and the netCDF user guide say, or the user is told."""

import os
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkrig
from tests.support import agree, points, survey
from xkrig import KrigError, KrigWarning

MODEL = xkrig.Exponential(1, 30)
NAN = np.nan


def samples(values, **attributes):
    steps = np.arange(len(values))
    return points(np.column_stack([steps * 10, steps % 3 * 7]), np.asarray(values)).assign_attrs(attributes)


def stored(path, values, kind, form="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("point", len(values))
        for name in "xy":
            file.createVariable(name, "f8", ("point",))[:] = samples(values)[name].values
        variable = file.createVariable("z", kind, ("point",), fill_value=attributes.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable[:] = np.array(values).astype(kind)
        variable.setncatts(attributes | {"coordinates": "x y"})
    return path


def used(field):
    filled = field.krig.fill(MODEL, chunks=None)
    return filled.z.where(filled.z_variance == 0).values


def reopened(path, way):
    if way == "zarr":
        xr.load_dataset(path).to_zarr(store := path.with_suffix(".zarr"), consolidated=False)
        return xr.open_zarr(store, consolidated=False).z
    return xr.load_dataset(path, **{"mask_and_scale": False} if way == "undecoded" else {"engine": way}).z


STORED = {
    "packed range": (
        [50, 300, 400, 500, 600, 32000],
        "i2",
        {"_FillValue": np.int16(-1), "valid_range": np.int16([1, 30000]), "scale_factor": 0.01},
        [0.5, 3, 4, 5, 6, NAN],
    ),
    "unpacked range": (
        [50, 300, 400, 500, 600, 900],
        "i2",
        {"_FillValue": np.int16(-1), "valid_max": 8.0, "scale_factor": 0.01},
        [0.5, 3, 4, 5, 6, NAN],
    ),
    "negative scale": (
        [1, 2, 3, 4, 5, 9],
        "i2",
        {"_FillValue": np.int16(-1), "valid_max": np.int16(5), "scale_factor": -2.0, "add_offset": 1.0},
        [-1, -3, -5, -7, -9, NAN],
    ),
    "unsigned": (
        [10, -126, -20, 7, 8, -3, -1],
        "i1",
        {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.int8([0, -6]), "scale_factor": 0.5},
        [5, 65, 118, 3.5, 4, NAN, NAN],
    ),
    "default fill, scaled": (
        [1, 2, 9.969209968386869e36, 5],
        "f4",
        {"scale_factor": np.float32(0.1)},
        [0.1, 0.2, NAN, 0.5],
    ),
    "default fill of integers": ([1, 2, -32767, 5], "i2", {}, [1, 2, NAN, 5]),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("way", ["netcdf4", "h5netcdf", "scipy", "zarr", "undecoded"])
@pytest.mark.parametrize(("values", "kind", "attributes", "right"), STORED.values(), ids=STORED)
def test_every_engine_gives_the_same_values(values, kind, attributes, right, way, tmp_path):
    path = stored(tmp_path / "a.nc", values, kind, "NETCDF3_CLASSIC" if way == "scipy" else "NETCDF4", **attributes)
    agree(used(reopened(path, way)), right, 1e-6, gaps=True)


@pytest.mark.parametrize("way", ["netcdf4", "zarr"])
def test_a_packed_range_that_has_lost_its_packing_is_never_applied_in_silence(way, tmp_path):
    values, kind, attributes, _ = STORED["packed range"]
    field = reopened(stored(tmp_path / "a.nc", values, kind, **attributes), way).load()
    with pytest.warns(KrigWarning, match="packed numbers"):
        found = used(field.where(field < 100))
    assert way == "zarr" or found[0] == 0.5


def test_values_that_were_scaled_by_hand_are_not_scaled_again():
    raw = samples(np.full(4, 5000.0), scale_factor=1e-4)
    with pytest.raises(KrigError, match="If you have scaled it"):
        used((raw * 1e-4).assign_attrs(raw.attrs))
    with pytest.warns(KrigWarning, match="multiplied by its scale_factor"):
        agree(used(raw), 0.5)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("code", [-9999, -8888, 99999, 1e20, -999.9])
def test_undeclared_codes_are_named(code, lazy):
    field = samples([800.0, 801, code, 799, 802])
    with pytest.warns(KrigWarning, match="not declared as missing"):
        used(field.chunk() if lazy else field)
    agree(used(samples([9000.0, 9999, 9500])), [9000, 9999, 9500])


@pytest.mark.slow
def test_nullable_columns_and_quantities_are_numbers():
    table = pd.DataFrame({"x": [0, 10, 20, 35.5], "y": [0, 5, 0, 5.5], "z": [1, 2, None, 4]}).convert_dtypes()
    agree(used(table.to_xarray()), [1, 2, NAN, 4], gaps=True)
    pytest.importorskip("pint_xarray")
    field = samples([1.0, 2, 3], units="mm")
    field.x.attrs["units"] = field.y.attrs["units"] = "km"
    model, target = xkrig.Exponential(1, 3e4, unit="m"), xkrig.grid(field, shape=(2, 2))
    agree(field.pint.quantify().krig.predict(target, model).z, field.krig.predict(target, MODEL).z)


@pytest.mark.parametrize("records", [False, True])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_lacks_one_value_is_refused(form, records, tmp_path):
    places, values = survey(21)
    ds = points(places, np.array([values] * 3)).to_dataset().assign(count=("time", np.int16([1, 2, 3])))
    ds[["x", "y", "count", "z"]].assign_attrs(history="odd").to_netcdf(
        path := tmp_path / "a.nc", format=form, engine="netcdf4", unlimited_dims=["time"] if records else []
    )
    assert xr.load_dataset(path).z.krig.variogram().pairs.sum()
    path.write_bytes(path.read_bytes()[:-8])
    for call in (lambda z: z.krig.idw(z), lambda z: z.krig.fit()):
        with pytest.raises(KrigError, match="cut short"):
            call(xr.load_dataset(path).z)


@pytest.mark.slow
def test_a_switch_that_disables_numba_is_named():
    command = [sys.executable, "-c", "import xkrig; xkrig.predict"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert "NUMBA_DISABLE_JIT is set" in done.stderr.splitlines()[-1]


def test_the_range_of_the_first_file_does_not_cut_another_that_is_packed_otherwise(tmp_path):
    for step, scale in enumerate([0.01, 0.0237]):
        packing = {"_FillValue": np.int16(-1), "valid_range": np.int16([0, 1000]), "scale_factor": scale}
        stored(tmp_path / f"{step}.nc", [100, 200, 300, 400, 403, 901], "i2", **packing)
    with (
        xr.open_mfdataset(sorted(tmp_path.iterdir()), combine="nested", concat_dim="time", data_vars="all") as ds,
        pytest.warns(KrigWarning, match="another packing"),
    ):
        agree(used(ds.z)[:, -1], [9.01, 901 * 0.0237])
