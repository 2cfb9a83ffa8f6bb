"""`tracemesh adapt --remesh`."""

import meshio
import numpy as np
import pytest

from commands import FRONT, refused, ring, write_ring
from support import COMM, is_drawn
from tracemesh.cli import main
from tracemesh.io import meshfile
from tracemesh.io.contents import PINNED
from tracemesh.parallel import on_root


def adapt(source, out, *words):
    return main(["adapt", str(source), "-o", str(out), "--remesh", *words])


def areas(mesh):
    corners = mesh.points[mesh.cells_dict["triangle"], :2]
    return abs(np.linalg.det(np.diff(corners, axis=1))) / 2


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_tags_names_fields_and_true_shapes_are_kept(folder, suffix):
    source, out = write_ring(folder / "ring.msh"), folder / f"out{suffix}"
    words = ["--function", FRONT, "--cells", "1500", "--surface", "hypot(x, y) - 1"]
    assert adapt(source, out, *words, "--surface", "hypot(x, y) - 0.4") == 0
    new = meshio.read(out)
    groups, radii = new.cell_data_dict["gmsh:physical"], np.hypot(*new.points.T[:2])
    assert len(areas(new)) == pytest.approx(1500, rel=0.1)
    assert areas(new)[groups["triangle"] == 1].sum() == pytest.approx(0.33 * np.pi, rel=0.005)
    assert set(groups["line"]) == {5} and abs(radii[new.cells_dict["line"]] - 1).max() < 1e-12
    assert radii.min() == pytest.approx(0.4, abs=1e-12)
    np.testing.assert_allclose(new.point_data["u"], new.points @ [1, 2, 0], atol=1e-12)
    assert suffix == ".vtu" or list(new.field_data["steel"]) == [1, 2]


def test_a_medit_file_keeps_its_references_and_its_corners(folder):
    old = ring()
    old = meshio.Mesh(
        old.points[:, :2], old.cells, cell_data={"medit:ref": old.cell_data["gmsh:physical"]}
    )

    def write():
        meshio.write(path := folder / "in.mesh", old)
        path.write_text(path.read_text().replace("End", "Corners\n1\n101\nEnd"))

    on_root(COMM, write)
    assert adapt(folder / "in.mesh", folder / "out.mesh", "--function", FRONT) == 0
    new = meshfile.read(folder / "out.mesh")
    assert [set(each) for each in new.cell_data["medit:ref"]] == [{5}, {1, 2}]
    np.testing.assert_allclose(new.points[new.point_data[PINNED]], old.points[[100]], atol=1e-12)


def test_a_gmsh_file_without_groups_can_be_read_again(folder):
    old = ring()
    old.cell_data["gmsh:physical"], old.field_data = (
        [0 * each for each in old.cell_data["gmsh:physical"]],
        {},
    )
    on_root(COMM, lambda: meshio.gmsh.write(folder / "in.msh", old, "2.2"))
    assert adapt(folder / "in.msh", folder / "out.msh", "--function", FRONT) == 0
    assert set(meshio.read(folder / "out.msh").cell_data_dict["gmsh:geometrical"]["triangle"]) == {
        1,
        2,
    }


def test_a_field_of_the_file_in_another_plane(folder, capsys):
    old = ring()
    old.point_data["id"] = np.arange(len(old.points))
    old.cell_data["density"] = [np.zeros(40), np.linspace(1, 2, len(old.cells[1]))]
    mass, old.points = (
        areas(old) @ old.cell_data["density"][1],
        old.points[:, [2, 0, 1]] + [3, 0, 0],
    )
    old.field_data = {}
    on_root(COMM, lambda: meshio.write(folder / "in.vtu", old))
    assert (
        adapt(folder / "in.vtu", folder / "out.vtu", "--field", "front", "--conserve", "--plot")
        == 0
    )
    new = meshio.read(folder / "out.vtu")
    assert set(new.points[:, 0]) == {3} and is_drawn(folder / "out.png")
    new.points = new.points[:, [1, 2, 0]]
    assert areas(new) @ new.cell_data_dict["density"]["triangle"] == pytest.approx(mass, rel=1e-12)
    assert np.mean(abs(new.points[:, 0]) < 0.3) > 1.5 * np.mean(abs(old.points[:, 1]) < 0.3)
    assert "id" not in new.point_data
    assert "are lost with their vertex or cell: id" in COMM.bcast(capsys.readouterr().out)


def test_a_cell_in_two_groups_and_a_tagged_point(folder):
    old = ring()
    rim, cells = old.cells_dict["line"], old.cells_dict["triangle"]
    marks = [np.array([9]), np.repeat([5, 6], [40, 10]), np.ones(len(cells), int)]
    blocks = [("vertex", [[100]]), ("line", np.vstack([rim, rim[:10]])), ("triangle", cells)]
    old = meshio.Mesh(old.points, blocks, cell_data={"marks": marks})
    on_root(COMM, lambda: meshio.write(folder / "in.vtu", old))
    assert adapt(folder / "in.vtu", folder / "out.vtu", "--function", FRONT) == 0
    new = meshio.read(folder / "out.vtu")
    lengths = np.linalg.norm(np.diff(new.points[new.cells_dict["line"]], axis=1)[:, 0], axis=1)
    by_group = np.bincount(new.cell_data_dict["marks"]["line"], lengths)
    np.testing.assert_allclose(by_group[5:], [2 * np.pi, np.pi / 2], rtol=0.003)
    assert np.array_equal(new.points[new.cells_dict["vertex"]], old.points[[[100]]])


@pytest.mark.parametrize(
    "words, reason",
    [
        (["--cells", "100"], "needs --remesh"),
        (["--remesh", "--cells", "0"], "cells must be"),
        (["--remesh", "--ignore-tags"], "omit --ignore-tags"),
    ],
)
def test_what_is_refused_writes_nothing(folder, capsys, words, reason):
    source, out = write_ring(folder / "ring.msh"), folder / "out.msh"
    status = main(["adapt", str(source), "-o", str(out), "--function", FRONT, *words])
    assert refused(capsys, status, reason) and not out.exists()


def test_an_error_target_sets_the_number_of_cells(folder, capsys):
    source, out = write_ring(folder / "ring.msh"), folder / "out.msh"
    assert adapt(source, out, "--function", FRONT, "--error", "2e-3") == 0
    row = COMM.bcast([line for line in capsys.readouterr().out.splitlines() if "L2 error" in line])
    assert float(row[0].split()[-1]) == pytest.approx(2e-3, rel=0.3)
    words = ["adapt", str(source), "-o", str(folder / "b.msh"), "--function", FRONT, "--error", "1"]
    assert refused(capsys, main(words), "needs --remesh")
    assert refused(capsys, main([*words, "--remesh", "--cells", "9"]), "not allowed with")
