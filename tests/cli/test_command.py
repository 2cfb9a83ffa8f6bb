"""The command as a process, its pictures, and the reproduction."""

import re

import numpy as np
import pytest
from PIL import Image

import tracemesh
from commands import FRONT, run, summary, write_ring
from support import box, execute, front, is_drawn
from tracemesh import plotting
from tracemesh.cli import main
from tracemesh.cli.parser import STUDIES
from tracemesh.plotting import canvas
from tracemesh.progress import Bar
from tracemesh.studies import report


@pytest.mark.serial
def test_help_loads_nothing_heavy():
    result = execute(1, "-X", "importtime", "-m", "tracemesh", "--help")
    assert result.returncode == 0 and "reproduce" in result.stdout
    assert "argparse" in result.stderr and not re.search("dolfinx|vtk|mpi4py|numpy", result.stderr)


@pytest.mark.serial
def test_a_run_on_two_ranks_speaks_once_and_draws(folder):
    result = execute(
        2, "-m", "tracemesh", "run", "sine", "--set", "mesh.n=12", "-snes_monitor", cwd=folder
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("L2 error") == 1 and "SNES Function norm" in result.stdout
    assert is_drawn(folder / "results/sine/mesh.png")
    result = execute(2, "-m", "tracemesh", "quality", "missing.msh", cwd=folder)
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1


@pytest.mark.serial
def test_a_missing_piece_is_named(folder):
    (folder / "fake").mkdir()
    (folder / "fake/dolfinx.py").write_text("raise ImportError('No module named dolfinx')")
    for environment, words in [
        ({"PYTHONPATH": str(folder / "fake")}, "[binary]"),
        ({"CC": "no-such-compiler", "XDG_CACHE_HOME": str(folder)}, "C compiler"),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0"}, "another MPI"),
    ]:
        result = execute(1, "-m", "tracemesh", "run", "sine", cwd=folder, **environment)
        assert result.returncode == 2 and words in result.stderr and result.stderr.count("\n") == 1


@pytest.mark.serial
def test_without_opengl_results_are_written_and_the_picture_explained(folder, monkeypatch, capsys):
    monkeypatch.setattr(canvas, "_can_render", lambda: False)
    assert main(["run", "sine", "--set", "mesh.n=6", "--out", str(folder)]) == 0
    assert "no OpenGL" in capsys.readouterr().out and summary(folder)["status"] == "done"


@pytest.mark.serial
def test_a_cold_cache_is_shared_and_a_second_run_compiles_nothing(folder):
    def compiled(ranks, *settings):
        pairs = [word for setting in settings for word in ("--set", setting)]
        words = ["-m", "tracemesh", "run", "sine", "--no-plot", *pairs]
        assert (
            execute(ranks, *words, cwd=folder, XDG_CACHE_HOME=str(folder / "cache")).returncode == 0
        )
        return set((folder / "cache").rglob("*.so"))

    first = compiled(3, "mesh.n=6")
    assert first and first == compiled(
        1, "mesh.n=9", "mover.gamma=2", "metric.volume_ratio=4", "function.expression=x^4"
    )


@pytest.mark.serial
def test_pictures_of_runs_and_files(folder):
    assert run("burgers", folder) == main(["plot", str(folder)]) == 0
    assert Image.open(folder / "movie.gif").n_frames == 6
    source = str(write_ring(folder / "ring.msh"))
    assert (
        main(["adapt", source, "--function", FRONT, "-o", str(folder / "new.vtu"), "--plot"]) == 0
    )
    assert main(["plot", source, "--field", "front"]) == 0
    assert all(is_drawn(folder / f"{name}.png") for name in ("history", "snapshots", "new", "ring"))


@pytest.mark.parametrize("dim", [2, 3])
def test_plotting_helpers(folder, dim):
    mover = tracemesh.MeshMover(box(dim), tracemesh.HessianMetric(front))
    mover.move()
    plotting.plot_mesh(mover.mesh, front, file=folder / "mesh.png")
    plotting.plot_before_after(mover, file=folder / "both.png")
    plotting.plot_quality(mover, file=folder / "quality.png")
    plotting.plot_metric(mover, file=str(folder / "metric.png"))
    assert [is_drawn(path) for path in folder.iterdir()] == [True] * 4


@pytest.mark.serial
@pytest.mark.slow
def test_the_quick_reproduction_goes_on_where_it_stopped(folder, capsys):
    assert list(report.STUDIES) == STUDIES
    words = ["reproduce", "--quick", "--out", str(folder)]
    assert main([*words, "--study", "woven"]) == 0
    (folder / "runs/woven-9-32-trace-log/summary.json").unlink()
    capsys.readouterr()
    assert main(words) == 0
    assert re.findall("running (woven.*)", capsys.readouterr().out) == ["woven-9-32-trace-log"]
    links = re.findall(r"\]\((.*?)\)", (folder / "report.md").read_text())
    assert len(links) > 15 and all((folder / link).stat().st_size > 100 for link in links)


@pytest.mark.serial
def test_a_static_run_shows_before_and_after_with_the_gain(folder, monkeypatch, capsys):
    drawn = []
    monkeypatch.setattr("tracemesh.plotting.results.draw", lambda panels, _: drawn.append(panels))
    assert main(["run", "sine", "--set", "mesh.n=8", "--out", str(folder)]) == 0
    printed = capsys.readouterr().out
    assert "L2 error" in printed and "predicted gain" in printed and "Q_eq" not in printed
    (before, after), figures = drawn[0], summary(folder)
    assert np.unique(before.grid.points[:, 0].round(9)).size == 17  # still uniform
    assert abs(after.grid.points - before.grid.points).max() > 0.05
    assert after.title.endswith(f"gain {figures['before']['l2_error'] / figures['l2_error']:.3g}")
    (folder / "mesh_before.vtu").unlink()  # as the first release left it
    assert main(["plot", str(folder)]) == 0 and len(drawn[1]) == 1


@pytest.mark.serial
@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr("sys.stdout.isatty", lambda: is_terminal)
    bar = Bar(0.5, 2.0)
    for t in (1.0, 1.5, 2.0):
        bar.update(t, f"t = {t}")
    bar.close()
    output = capsys.readouterr().out
    assert "100%  t = 2.0" in output and ("\r" in output) == is_terminal
    assert output.count("\n") == (1 if is_terminal else 2)
