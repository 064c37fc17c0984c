import os
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import xkrig
from tests.support import points, survey
from xkrig import KrigError
from xkrig.data.outputs import atomic_writes

pytestmark = pytest.mark.threads
MODEL = xkrig.Exponential(1, 20)


def result():
    return points(*survey()).krig.predict(xkrig.grid(bounds=(0, 0, 100, 100), spacing=1), MODEL, chunks=40)


@pytest.mark.slow
def test_writes_compressed_with_progress_and_keeps_permissions(tmp_path, capsys):
    (path := tmp_path / "out.nc").write_text("earlier")
    path.chmod(0o640)
    result().krig.to_netcdf(path, progress=True)
    back = xr.load_dataset(path)
    xr.testing.assert_equal(back, result().compute())
    assert back.z.encoding["zlib"] and "100%" in capsys.readouterr().err and path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_nothing_else(failure, tmp_path):
    def fail(block, block_id=None):
        if block_id == (1, 1):
            raise failure
        return block

    (path := tmp_path / "out.nc").write_text("earlier")
    faulty = result()
    faulty.z.data = faulty.z.data.map_blocks(fail, dtype=float)
    with pytest.raises(failure):
        faulty.krig.to_netcdf(path)
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["out.nc"]


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "out.nc").write_text("earlier")
    points(*survey()).to_netcdf(samples := tmp_path / "in.nc")
    (model := tmp_path / "model.json").write_text(MODEL.to_json())
    command = [sys.executable, "-m", "xkrig", "predict", samples, "--model", model, "--shape", "300", "300", "-o", path]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
    )
    assert done.returncode == 1 and "disk full" in done.stderr and len(done.stderr.splitlines()) == 1
    assert path.read_text() == "earlier" and sorted(os.listdir(tmp_path)) == ["in.nc", "model.json", "out.nc"]


def test_inputs_are_never_overwritten(tmp_path):
    points(*survey()).to_netcdf(tmp_path / "in.nc")
    points(*survey()).to_dataframe().to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "link.nc").symlink_to(tmp_path / "in.nc")
    for samples, name in (
        (xr.load_dataset(tmp_path / "in.nc"), "link.nc"),
        (xkrig.read_points(tmp_path / "in.csv"), "in.csv"),
    ):
        with pytest.raises(KrigError, match="is an input"):
            (samples.z * 2).krig.predict(xkrig.grid(samples, shape=(2, 2)), MODEL, chunks=None).krig.to_netcdf(
                tmp_path / name
            )
    with pytest.raises(KrigError, match="folder is missing"):
        result().krig.to_netcdf(tmp_path / "nowhere" / "out.nc")


def test_an_earlier_store_that_cannot_be_put_back_is_kept_for_the_next_write(tmp_path, monkeypatch):
    for name in ("out.zarr", "new.zarr"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "zarr.json").write_text(name)
    final, replace = tmp_path / "out.zarr", os.replace

    def refusing(source, target):
        if target == final:
            raise OSError("The disk went away.")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="went away"):
        patch.setattr(os, "replace", refusing)
        atomic_writes.put_in_place(tmp_path / "new.zarr", final)
    atomic_writes.clear_leftovers(final)
    assert (final / "zarr.json").read_text() == "out.zarr"
    assert sorted(os.listdir(tmp_path)) == ["new.zarr", "out.zarr"]


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_name_that_a_file_cannot_hold_is_refused_and_mixed_labels_become_text(suffix, tmp_path):
    for name in ("Zn mg/kg", *(["%clay", "zn "] if suffix == "nc" else ["a\\b", ".."])):
        with pytest.raises(KrigError, match="no slash"):
            result().rename(z=name).krig.write(path := tmp_path / f"out.{suffix}")
    assert not list(tmp_path.iterdir())
    xr.DataArray([1.0, 2.0], {"region": pd.Index([1, "a"])}, "region", "z").krig.write(path)
    assert xr.load_dataset(path).region.values.tolist() == ["1", "a"]
    xr.DataArray([1.0], {"day": [pd.Timestamp("2024-01-31").date()]}, "day", "température 2 m").krig.write(path)
    assert xr.load_dataset(path)["température 2 m"].day.dt.day == 31
