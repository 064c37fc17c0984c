"""However a file was opened, it is known behind a result. tests/prediction/test_promises.py tries every call."""

import numpy as np
import pytest
import xarray as xr

import xkrig
from tests.support import points, survey
from xkrig import KrigError

MODEL = xkrig.Exponential(1, 20)
GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(3, 4))
RASTER = (1 + GRID.y * GRID.x / 5000).rename("height")


def refused(result, path):
    before = path.read_bytes()
    with pytest.raises(KrigError, match="is an input"):
        result.krig.to_netcdf(path)
    return path.read_bytes() == before


@pytest.fixture
def days(tmp_path):
    places, values = survey(20)
    paths = [tmp_path / f"day_{day}.nc" for day in range(3)]
    for day, path in enumerate(paths):
        points(places, values[None] + day).assign_coords(time=[day]).to_netcdf(path)
    return paths


@pytest.mark.parametrize("chunks", ["auto", None])
@pytest.mark.parametrize(
    "select", [lambda ds: ds, lambda ds: ds.z * 2, lambda ds: ds.load(), lambda ds: ds.z.compute() + 1], ids=range(4)
)
def test_every_file_of_a_series_is_kept(days, select, chunks, tmp_path):
    with xr.open_mfdataset(days) as ds:
        result = select(ds).krig.predict(GRID, MODEL, chunks=chunks)
        assert all(refused(derived, path) for path in days for derived in (result, result.z, result.z_variance**0.5))
        for _ in range(2):  # An earlier result may be replaced.
            result.z.krig.to_netcdf(tmp_path / "out.nc")


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
@pytest.mark.parametrize("role", ["target", "like", "drift", "mean", "mask"])
def test_targets_and_rasters_are_kept(role, engine, tmp_path):
    RASTER.to_netcdf(path := tmp_path / "raster.nc", engine=engine)
    with xr.open_dataset(path, engine=engine) as ds:
        target = {"target": ds.height, "like": xkrig.grid(ds, spacing=50)}.get(role)
        options = {role: ds.height} if target is None else {}
        result = points(*survey()).krig.predict(GRID if target is None else target, MODEL, chunks=None, **options)
    assert refused(result.z, path)


def test_nothing_is_written_into_a_zarr_store_that_was_read(tmp_path):
    points(*survey()).to_zarr(store := tmp_path / "in.zarr", consolidated=False)
    result = xr.open_zarr(store, consolidated=False).z.krig.predict(GRID, MODEL, chunks=None)
    assert refused(result, store / "zarr.json")


def test_a_copy_that_fed_nothing_is_replaced_and_the_note_is_never_written(days, tmp_path):
    result = xr.load_dataset(days[0]).krig.predict(GRID.assign(height=RASTER), MODEL, chunks=None)
    result.krig.to_netcdf(days[1])
    np.testing.assert_array_equal(xr.load_dataset(days[1]).z, result.z)
    result.to_netcdf(tmp_path / "plain.nc", encoding={"z": result.z.encoding})
    assert b"day_0" not in (tmp_path / "plain.nc").read_bytes()


def test_arithmetic_keeps_the_files_of_both_lazy_sides(days):
    first, second = (xr.load_dataset(path).z[0].krig.predict(GRID, MODEL).z.drop_vars("time") for path in days[:2])
    assert refused(first - second, days[1]) and refused(RASTER - first, days[0])
