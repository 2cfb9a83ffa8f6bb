"""Two-phase cases with a mesh file, boundary groups, remeshing and solver options."""

import meshio
import numpy as np
import pytest
from PIL import Image

from commands import refused, run, summary, words, write_ring
from support import COMM, execute, require_mmg
from tracemesh.cases.case import load
from tracemesh.cases.run import build_model
from tracemesh.cli import main
from tracemesh.parallel import on_root
from tracemesh.plotting.results import Series

SMALL_3D = ["mesh.n=2", "fluids.epsilon=0.1", "time.dt=0.05", "time.end=0.2"]
REMESHED = ["remesh.every=4", "remesh.cells=500", "time.end=0.05", "output.row_every=2"]


def last_row(folder):
    return summary(folder)["history"][-1]


def write_box(path, n=5):
    """The mesh of the small rising bubble, with its sides in one group and its lids in another."""
    nodes = np.indices((n + 1, 2 * n + 1)).reshape(2, -1).T / n
    index = np.arange(len(nodes)).reshape(n + 1, -1)
    a, b, c, d = index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:]
    cells = np.concatenate([np.stack(t, -1).reshape(-1, 3) for t in ((a, b, d), (a, c, d))])
    sides, lids = (
        np.stack([rows[:, :-1], rows[:, 1:]], -1).reshape(-1, 2)
        for rows in (index[[0, -1]], index.T[[0, -1]])
    )
    marks = [np.repeat([1, 2], [len(sides), len(lids)]), np.full(len(cells), 3)]
    contents = meshio.Mesh(
        np.pad(nodes, [(0, 0), (0, 1)]),
        [("line", np.concatenate([sides, lids])), ("triangle", cells)],
        cell_data={"gmsh:physical": marks, "gmsh:geometrical": marks},
        field_data={"sides": np.array([1, 1]), "lids": np.array([2, 1])},
    )
    on_root(COMM, lambda: meshio.gmsh.write(path, contents, "2.2", binary=True))
    return path


@pytest.mark.parametrize("condition", ["slip", "no-slip"])
def test_a_mesh_file_gives_what_the_same_box_gives(folder, condition):
    common = "time.end=0.03", "petsc.pc_type=lu"
    box = "mesh.diagonal=right", f"fluids.sides={condition}"
    file = f"mesh.file={write_box(folder / 'box.msh')}", f"boundaries.sides={condition}"
    assert run("rising-bubble", folder / "box", *common, *box) == 0
    assert run("rising-bubble", folder / "file", *common, *file) == 0
    assert last_row(folder / "file") == pytest.approx(last_row(folder / "box"), 1e-3, 1e-8)


def test_a_rotation_passes_a_curved_slip_wall_and_stops_at_a_no_slip_one(folder):
    """The ring's rim is a group. Its inner wall is in none, so it has no slip."""
    ring, speeds = write_ring(folder / "ring.msh"), {}
    settings = [
        f"mesh.file={ring}",
        "fluids.gravity=0",
        "fluids.interface=y + 9",
        "metric.kind=none",
    ]
    for condition in ("slip", "no-slip"):
        model = build_model(
            load("rayleigh-taylor", [*settings, f"boundaries.rim={condition}"]), COMM
        )
        model.start()
        x, y, _ = model.phi.function_space.tabulate_dof_coordinates().T
        radius = np.hypot(x, y)
        spin = np.clip(5 * (radius - 0.4), 0, 1) * ((radius < 0.99) | (condition == "slip"))
        model.flow.now.x.array[model.flow_dofs] = spin[:, None] * np.column_stack([-y, x])
        for step in range(3):
            model.solve(step * 0.01, 0.01, afresh=False)
        u, v = model.flow.now.x.array[model.flow_dofs].T
        on_rim = np.concatenate(COMM.allgather(np.c_[x * v - y * u, x * u + y * v][radius > 0.99]))
        speeds[condition] = on_rim[:, 0].mean()
        assert abs(on_rim[:, 1]).max() < 0.03
        model.close()
    assert speeds == pytest.approx({"slip": 1, "no-slip": 0}, abs=0.06)


@pytest.mark.parametrize(
    "settings, message",
    [
        (["boundaries.roof=slip"], "[boundaries]"),
        (["boundaries.top=open"], "boundaries.top must be one of"),
        (["mesh.file={}/ring.msh", "boundaries.wall=slip"], "It has: rim"),
        (["mesh.file={}/none.msh"], "none.msh"),
        (["remesh.cells=100"], "remesh.every is not set"),
        (["remesh.every=5", "remesh.cells=100", "remesh.error=0.1"], "remesh.cells both"),
        (["petsc.flow_pc_type=best"], "petsc.flow_"),
        (["petsc.phase_fieldsplit_mu_pc_type=best"], "petsc.phase_"),
    ],
)
def test_bad_two_phase_settings_name_the_key(folder, capsys, settings, message):
    write_ring(folder / "ring.msh")
    settings = [setting.format(folder) for setting in settings]
    assert refused(capsys, run("rising-bubble", folder / "out", *settings), message)


@pytest.mark.parametrize("system", ["phase", "flow"])
def test_a_failed_linear_solve_names_its_options_and_saves_the_state(folder, capsys, system):
    assert run("rising-bubble", folder, "time.end=0.01") == 0
    weak = f"petsc.{system}_pc_type=none", f"petsc.{system}_ksp_max_it=1"
    assert run("rising-bubble", folder, *weak, flags=["--resume"]) == 1
    message = COMM.bcast(capsys.readouterr().err)
    assert "the linear solver ended with DIVERGED" in message and f"petsc.{system}_" in message
    assert (summary(folder)["status"], summary(folder)["t"]) == ("failed", 0.01)
    assert run("rising-bubble", folder, "time.end=0.02", flags=["--resume"]) == 0


@pytest.mark.long
@pytest.mark.parametrize("kind", ["hessian", "none"])
def test_a_remeshed_run_keeps_its_mass_and_resumes(folder, kind):
    require_mmg()
    settings = *REMESHED, f"metric.kind={kind}"
    assert run("rising-bubble", folder / "whole", *settings) == 0
    assert run("rising-bubble", folder / "parts", *settings, "time.end=0.03") == 0
    assert run("rising-bubble", folder / "parts", *settings, flags=["--resume"]) == 0
    assert run("rising-bubble", folder / "fine", "time.end=0.05", "mesh.n=10") == 0
    whole = summary(folder / "whole")
    assert (whole["remeshes"], whole["failed_remeshes"]) == (2, 0) and 350 < whole["cells"] < 700
    assert np.ptp([row["mass"] for row in whole["history"]]) < 1e-12
    assert whole["history"][0]["mass_correction"] == 0
    # MMG's result depends on the numbering, so the two agree closely only until the next remesh.
    resumed = summary(folder / "parts")["history"][-2]
    assert resumed == pytest.approx(whole["history"][-2], rel=1e-3, abs=1e-6)
    for key in ("rise_velocity", "kinetic_energy", "bubble_area"):
        for name in ("whole", "parts"):
            expected = last_row(folder / "fine")[key]
            assert last_row(folder / name)[key] == pytest.approx(expected, 0.05)


@pytest.mark.serial
def test_a_remeshed_run_in_3d_resumes_on_three_ranks(folder):
    require_mmg()
    settings = *SMALL_3D, "remesh.every=2"
    assert run("rayleigh-taylor-3d", folder / "whole", *settings) == 0
    assert run("rayleigh-taylor-3d", folder / "parts", *settings, "time.end=0.15") == 0
    resume = words("rayleigh-taylor-3d", folder / "parts", *settings, flags=["--resume"])
    assert execute(3, "-m", "tracemesh", *resume).returncode == 0
    assert summary(folder / "parts")["remeshes"] == 1
    assert last_row(folder / "parts") == pytest.approx(last_row(folder / "whole"), 0.01, 1e-5)


@pytest.mark.serial
def test_the_picture_of_a_3d_run_shows_the_interface(folder):
    assert run("rayleigh-taylor-3d", folder, *SMALL_3D) == 0
    assert main(["plot", str(folder)]) == 0
    interface = Series(folder).panel(0.2).surface
    row = last_row(folder)
    assert interface.bounds[4:] == pytest.approx((row["spike_z"], row["bubble_z"]), abs=0.02)
    red, green, blue = np.asarray(Image.open(folder / "snapshots.png").convert("RGB"), int).T
    assert np.mean((red > blue + 60) & (green > blue + 60)) > 0.003  # it is golden
