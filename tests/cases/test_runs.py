"""`tracemesh run`: case files, folders, checkpoints and signals."""

import csv
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import pyvista

from commands import SMALL, refused, run, summary, words
from support import COMM, ROOT, execute, launch
from tracemesh import SolveError
from tracemesh.cases.builtins import BUILT_IN
from tracemesh.cases.case import load
from tracemesh.cli import main
from tracemesh.io import checkpoint
from tracemesh.models.burgers import Burgers
from tracemesh.parallel import on_root


def assert_same_end(first, second, tolerance):
    ours, theirs = summary(first)["history"], summary(second)["history"]
    assert [row["t"] for row in ours] == [row["t"] for row in theirs]
    assert ours[-1] == pytest.approx(theirs[-1], rel=tolerance, abs=1e-10)
    assert (first / "series.pvd").read_text() == (second / "series.pvd").read_text()
    with (first / "history.csv").open() as file:
        assert [float(row["t"]) for row in csv.DictReader(file)] == [row["t"] for row in ours]


@pytest.mark.parametrize("case", ["sine", "cross", "woven", "sphere"])
def test_static_cases(folder, case):
    assert run(case, folder, "mesh.n=12", *["woven.compression=8"] * (case == "woven")) == 0
    result = summary(folder)
    key = "q_ali" if case == "woven" else "l2_error"
    assert result[key] < result["before"][key] and result["ranks"] == COMM.size
    assert pyvista.read(folder / "mesh.vtu").n_cells == result["cells"]


@pytest.mark.parametrize("degree", [1, 2])
def test_a_run_on_quadrilaterals(folder, degree):
    settings = "mesh.diagonal=none", "time.end=0.05", f"burgers.degree={degree}"
    assert run("burgers", folder, *settings) == 0
    last = pyvista.read(folder / "frames/00001.pvtu")
    assert last.n_cells == 64 and last.area == pytest.approx(1)
    assert summary(folder)["history"][-1]["l2_error"] < 0.02


def test_the_series_holds_the_moving_mesh_and_the_solution(folder):
    assert run("burgers", folder, "burgers.degree=2") == 0
    reader = pyvista.get_reader(folder / "series.pvd")
    assert reader.time_values == [0, 0.05, 0.1, 0.15, 0.2, 0.25]
    first = reader.read()[0]
    reader.set_active_time_value(0.25)
    last = reader.read()[0]
    assert (
        last.n_cells == 256
        and last.area == pytest.approx(1)
        and abs(last.points - first.points).max() > 0.02
    )
    exact = 1 / (1 + np.exp(20 * (last.points.sum(axis=1) - 0.25)))
    np.testing.assert_allclose(last["u"], exact, atol=0.02)


@pytest.mark.parametrize("case", list(SMALL))
@pytest.mark.long
def test_a_resumed_run_ends_as_the_unbroken_one(folder, case):
    assert run(case, folder / "whole") == run(case, folder / "parts", "time.end=0.1") == 0
    assert run(case, folder / "parts", flags=["--resume"]) == 0
    assert_same_end(folder / "parts", folder / "whole", 1e-8)


@pytest.mark.serial
@pytest.mark.parametrize(
    "number, ranks", [(signal.SIGKILL, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)]
)
def test_a_run_survives_a_signal(folder, number, ranks):
    settings = [
        "time.end=1.5",
        "output.checkpoint_seconds=" + ("0" if number == signal.SIGKILL else "999"),
    ]
    settings += ["petsc.pc_type=lu"] * (ranks > 1)  # multigrid depends on the partition
    command = launch(ranks, "-m", "tracemesh", *words("burgers", folder / "parts", *settings))
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None and not (folder / "parts/frames/00005.pvtu").exists():
        time.sleep(0.005)
    os.kill(process.pid, number)
    message = process.communicate(timeout=60)[1]
    assert 40 <= checkpoint.read_header(folder / "parts/checkpoint.bin")["record"]["step"] < 300
    assert number == signal.SIGKILL or message.count(b"--resume") == 1
    assert run("burgers", folder / "parts", *settings, flags=["--resume"]) == 0
    assert run("burgers", folder / "whole", *settings) == 0
    assert_same_end(folder / "parts", folder / "whole", 1e-8 if ranks == 1 else 1e-6)
    assert not list(folder.rglob(".partial*"))


@pytest.mark.serial
def test_a_two_phase_run_resumes_on_three_ranks(folder):
    assert (
        run("rising-bubble", folder / "whole")
        == run("rising-bubble", folder / "parts", "time.end=0.1")
        == 0
    )
    assert (
        execute(
            3, "-m", "tracemesh", *words("rising-bubble", folder / "parts", flags=["--resume"])
        ).returncode
        == 0
    )
    ends = [summary(folder / name)["history"][-1]["rise_velocity"] for name in ("whole", "parts")]
    assert ends[0] == pytest.approx(ends[1], 1e-3)


def test_folders_and_checkpoints_are_guarded(folder, capsys):
    assert run("burgers", folder, "time.end=0.02") == 0
    path = folder / "checkpoint.bin"
    kept = on_root(COMM, path.read_bytes)
    assert refused(capsys, run("burgers", folder), "holds another run")
    assert refused(
        capsys, run("burgers", folder, "mesh.n=9", flags=["--resume"]), "mesh.n is 8, not 9"
    )
    assert refused(capsys, run("rising-bubble", folder, flags=["--resume"]), "another case")
    flipped = [
        kept[:at] + bytes([kept[at] ^ 1]) + kept[at + 1 :] for at in (3, 100, len(kept) - 20)
    ]
    for damaged in [b"", kept[:-8], *flipped]:
        on_root(COMM, lambda damaged=damaged: path.write_bytes(damaged))
        assert refused(
            capsys, run("burgers", folder, flags=["--resume"]), "checkpoint.bin is damaged"
        )
    assert summary(folder)["t"] == 0.02
    on_root(COMM, lambda: (folder / "notes.txt").write_text("mine"))
    assert run("sine", folder, "mesh.n=4", flags=["--overwrite"]) == 0
    assert not path.exists() and (folder / "notes.txt").exists()


@pytest.mark.long
def test_a_failed_step_leaves_the_last_good_state(folder, capsys, monkeypatch):
    solve = Burgers.solve

    def failing(model, t, dt, afresh):
        solve(model, t, dt, afresh=afresh)
        if t > 0.099:
            model.u.x.array[:] = np.nan
            raise SolveError("diverged")

    assert run("burgers", folder / "whole") == 0
    with monkeypatch.context() as patch:
        patch.setattr(Burgers, "solve", failing)
        assert run("burgers", folder / "parts") == 1
    assert "lower time.dt" in COMM.bcast(capsys.readouterr().err)
    assert (summary(folder / "parts")["status"], summary(folder / "parts")["t"]) == ("failed", 0.1)
    assert run("burgers", folder / "parts", flags=["--resume"]) == 0
    assert_same_end(folder / "parts", folder / "whole", 1e-8)


def test_a_real_divergence_is_reported(folder):
    assert (
        run("rising-bubble", folder, "time.dt=5", "time.end=100", "fluids.surface_tension=1e6") == 1
    )
    assert all(np.isfinite(row["kinetic_energy"]) for row in summary(folder)["history"])


@pytest.mark.serial
@pytest.mark.parametrize("name", list(BUILT_IN))
def test_printed_cases_read_the_same_however_they_are_saved(folder, capsys, name):
    assert main(["run", name, "--print"]) == 0
    text, path = capsys.readouterr().out, folder / "case.toml"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be"):
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert load(str(path)).settings == load(name).settings


@pytest.mark.parametrize(
    "setting, message",
    [
        ("mesh.nn=4", "Did you mean mesh.n?"),
        ("tme.end=1", "Did you mean time.end?"),
        ("reynolds=1", "Did you mean burgers.reynolds?"),
        ("mesh.n=four", "mesh.n must be an integer"),
        ("mesh.n=true", "mesh.n must be an integer"),
        ("time.dt=-1", "time.dt must be a number above 0"),
        ("time.dt=nan", "time.dt must be a number"),
        ("mover.gamma=1", "mover.gamma must be"),
        ("mover.gamma=1e4", "mover.gamma must be"),
        ("mesh.size=[1e-16, 1e-16]", "mesh.size must be"),
        ("metric.smoothing=1000000000", "metric.smoothing must be"),
        ("published.epochs=1000000000", "published.epochs must be"),
        ("metric.kind=best", "metric.kind must be one of"),
        ("mesh.n=100000", "the limit is 2,500,000 a rank"),
        ("version=2", "upgrade"),
        ("mesh", "key=value"),
    ],
)
def test_bad_settings_name_the_key(folder, capsys, setting, message):
    assert refused(capsys, run("burgers", folder / "out", setting), message)
    assert not (folder / "out").exists()


@pytest.mark.parametrize("stored", sorted(ROOT.glob("tests/stored/*/*")), ids=lambda p: p.name)
def test_what_a_release_stored_still_opens(folder, stored):
    on_root(COMM, lambda: shutil.copytree(stored, folder, dirs_exist_ok=True))
    old = checkpoint.read_header(stored / "checkpoint.bin")["record"]["history"]
    step = ["time.dt=1e-5", f"time.end={old[-1]['t'] + 1e-5}"]
    assert run(stored / "settings.toml", folder, *step, flags=["--resume"]) == 0
    *kept, new = summary(folder)["history"]
    assert kept == old and new == pytest.approx(old[-1], rel=0.05, abs=1e-4)
