"""Gmsh's poor meshes, judged by Gmsh; and the commands smooth and quality."""

import contextlib

import gmsh
import meshio
import numpy as np
import pytest
from harm import poor

import tracemesh
from commands import refused, ring
from support import COMM, is_drawn, vertices
from tracemesh.cli import main
from tracemesh.parallel import on_root

QUICK = [
    poor.Case(poor.plate, 0.08, "recombined", shake=1),
    poor.Case(poor.plate, 0.15, degree=3),
    poor.Case(poor.bracket, 0.12),
    poor.Case(poor.bracket, 0.2, degree=2),
]


def by_gmsh(dim):
    """The least Jacobian determinant over the greatest in any cell, as Gmsh bounds them."""
    cells = gmsh.model.mesh.getElements(dim)[1][0]
    least, greatest = (
        gmsh.model.mesh.getElementQualities(cells, k) for k in ("minDetJac", "maxDetJac")
    )
    return float(np.min(least / abs(greatest)))


def smoothed(case, seed):
    """The report, or None if smooth() failed. The result is checked in any case."""
    with case.model(seed) as dim:
        mesh = poor.to_dolfinx(dim, COMM)
        before, report = vertices(mesh), None
        with contextlib.suppress(tracemesh.SolveError):
            report = tracemesh.smooth(mesh)
        after = vertices(mesh)
        if report is None:
            assert (after == before).all()
            return None
        poor.place(np.arange(len(after)) + 1, np.pad(after, [(0, 0), (0, 3 - dim)]))
        assert by_gmsh(dim) > 0
        assert report.after.min_scaled_jacobian >= report.before.min_scaled_jacobian
        return report


@pytest.mark.long
@pytest.mark.parametrize("case", QUICK, ids=str)
def test_a_mesh_from_gmsh_is_repaired(case):
    report = smoothed(case, 0)
    assert report.after.min_scaled_jacobian > max(0.05, 2 * report.before.min_scaled_jacobian)
    assert (report.before.inverted > 0) == (case.degree > 1 or case.shake > 0)


@pytest.mark.slow
@pytest.mark.serial
def test_nearly_all_poor_meshes_end_valid():
    """A curved tetrahedron with two faces on one smooth boundary may have no valid shape."""
    failed = [case for case in poor.CASES if smoothed(case, 1) is None]
    assert len(poor.CASES) == 40 and len(failed) <= 4, failed
    assert all(case.degree > 1 and case.part is not poor.plate for case in failed), failed


def tangled_ring():
    """The ring, with the rows of vertices inside each material displaced."""
    contents = ring()
    rows = np.arange(280) // 40
    noise = np.random.default_rng(0).uniform(-0.09, 0.09, (280, 2))
    contents.points[:, :2] += np.isin(rows, [1, 2, 4, 5])[:, None] * noise
    contents.point_data["u"] = contents.points @ [1.0, 2.0, 0.0]
    return contents


def figures(capsys):
    """The numbers on each line of the output, by the words before them."""
    lines = [line.split("  ") for line in COMM.bcast(capsys.readouterr().out).splitlines()]
    return {first: [word.strip() for word in rest if word] for first, *rest in lines}


def test_the_commands_measure_and_repair_a_tangled_file(folder, capsys):
    source, out, given = folder / "in.msh", folder / "out.msh", tangled_ring()
    on_root(COMM, lambda: meshio.gmsh.write(source, given, "2.2", binary=True))

    def areas(contents):
        corners = contents.points[contents.get_cells_type("triangle"), :2]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    inverted = np.sum(areas(given) * areas(ring()) < 0)
    assert main(["quality", str(source), "--plot"]) == 2
    assert figures(capsys)["inverted cells"] == [str(inverted)] and inverted > 10
    adapt = ["adapt", str(source), "--field", "u", "-o", str(out)]
    assert refused(capsys, main(adapt), "tracemesh smooth")

    assert main(["smooth", str(source), "-o", str(out), "--plot"]) == 0
    printed = figures(capsys)
    assert printed["inverted cells"] == [str(inverted), "0"]
    assert is_drawn(folder / "in.png") and is_drawn(folder / "out.png")
    result = meshio.read(out)
    assert (areas(result) / areas(ring())).min() > 0.5
    assert result.point_data["u"] == pytest.approx(result.points @ [1.0, 2.0, 0.0], abs=1e-6)
    radii = np.linalg.norm(result.points, axis=1).reshape(7, 40)
    assert abs(radii[[0, 3, 6]].T - [0.4, 0.7, 1]).max() < 1e-4
    assert set(result.field_data) == {"rim", "steel"}
    for kind in ("line", "triangle"):
        marks = (each.get_cell_data("gmsh:physical", kind) for each in (given, result))
        assert np.array_equal(*marks)
    assert main(["quality", str(out)]) == 0
    assert figures(capsys)["minimum angle"] == printed["minimum angle"][1:]


def test_a_file_that_cannot_be_untangled_gives_no_output(folder, capsys):
    source, out, contents = folder / "in.vtu", folder / "out.vtu", ring()
    contents.points[120] *= 2  # takes the interface through the outer boundary
    on_root(
        COMM,
        lambda: meshio.write(
            source, meshio.Mesh(contents.points, contents.cells, None, contents.cell_data)
        ),
    )
    assert main(["smooth", str(source), "-o", str(out)]) == 1 and not out.exists()
    assert "remain inverted" in COMM.bcast(capsys.readouterr().err)
    assert main(["smooth", str(source), "-o", str(out), "--ignore-tags"]) == 0
    assert refused(capsys, main(["smooth", str(out), "-o", str(out)]), "--overwrite")
