"""What a call knows of memory, and what it shows of its progress."""

import sys
import time

import dask
import pytest
from dask.sizeof import sizeof

import xkrig
from tests.support import points, simulate, survey
from xkrig import limits, status

GRID = xkrig.grid(bounds=(0, 0, 100, 100), shape=(2, 2))
MODEL = xkrig.Nugget(0.1) + xkrig.Exponential(1, 20)


@pytest.mark.parametrize(("size", "neighbors", "least", "most"), [(500, "all", 2e6, 8e6), (20_000, 8, 1.5e6, 4e6)])
def test_dask_sees_the_size_of_factorisations_and_trees(size, neighbors, least, most):
    graph = dict(points(*survey(size)).krig.predict(GRID, MODEL, neighbors=neighbors).z.data.dask)
    assert least < sizeof(dask.get(graph, next(key for key in graph if "xkrig-prepare" in str(key)))) < most


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_the_limit_of_a_batch_job_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123000000\n")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_PROCESS_CGROUPS", tmp_path / "cgroup")
    assert limits.total_memory.__wrapped__() == 123e6


@pytest.mark.slow
@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_in_a_terminal_and_none_in_a_pipe(terminal, capsys, monkeypatch, tmp_path):
    def until_shown(original=status.count_round):
        original()
        while terminal and "round" not in "".join(shown):
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)

    shown = []
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(status, "DELAY", 0)
    monkeypatch.setattr("xkrig.variography.fits.fisher_scoring.count_round", until_shown)
    places = survey(60)[0]
    result = points(places, simulate(MODEL, places, 0)).krig.predict(GRID)
    text = "".join([*shown, capsys.readouterr().err])
    assert ("xkrig.predict: fitting a model, round" in text) == bool(text) == terminal
    assert not terminal or text.split("\r")[-2].isspace()
    result.krig.write(tmp_path / "out.nc")
    assert ("Completed" in capsys.readouterr().err) == terminal


def test_a_fit_warns_at_the_users_line():
    with pytest.warns(xkrig.KrigWarning, match="too few") as heard:
        points(*survey(6)).krig.predict(GRID)
    assert heard[0].filename == __file__
