"""A conversion keeps the meaning, as each format's own program sees it, or says what is lost."""

import itertools

import dolfinx
import meshio
import numpy as np
import pytest

from consumers import CONSUMERS, by_gmsh, two_blocks
from support import square, tags
from tracemesh.cli import main
from tracemesh.io import meshfile

pytestmark = pytest.mark.serial
FRONT = "tanh(12*(y - 0.3*x - 0.3))"


def convert(source, target, *more):
    assert main(["adapt", str(source), "--function", FRONT, "-o", str(target), *more]) == 0
    return target


def losses(capsys):
    return capsys.readouterr().out.rpartition("wrote")[2].partition("cannot hold")[2]


@pytest.fixture(scope="module", params=[2, 3])
def sources(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    first = two_blocks(folder / "first.msh", request.param)
    files = {suffix: folder / f"in{suffix}" for suffix in CONSUMERS}
    for path in files.values():
        assert len(meshfile.write(path, meshfile.read(first), first)) == ("mesh" in path.suffix)
    return by_gmsh(first), files


@pytest.mark.parametrize(("source", "target"), list(itertools.product(CONSUMERS, repeat=2)))
def test_every_pair_of_formats(sources, folder, capsys, source, target):
    expected, files = sources
    seen = CONSUMERS[target](convert(files[source], folder / f"out{target}"))
    assert (
        len(expected.groups) == 4 and sorted(size for _, size in expected.groups.values())[0] == 0.4
    )
    assert (seen.cells, seen.groups) == (expected.cells, expected.groups)
    assert seen.names == ({} if "mesh" in source + target else expected.names)
    assert ("names" in losses(capsys)) == ("mesh" in target and "mesh" not in source)
    old, new = (meshfile.read(path).points for path in (files[source], folder / f"out{target}"))
    assert abs(new[:, :2] - old[:, :2]).max() > 0.01


def add_overlapping_groups(model):
    model.addPhysicalGroup(2, [1, 2], 9, "all")
    first, second = model.getEntitiesForPhysicalGroup(1, 5)
    model.addPhysicalGroup(1, [-first, second], 11, "signed")


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_overlapping_and_signed_groups(folder, capsys, version, binary):
    expected = by_gmsh(two_blocks(folder / "a.msh", change=add_overlapping_groups))
    del expected.groups[2, 9], expected.names[2, 9]  # DOLFINx refuses a cell in two groups
    source = two_blocks(folder / "in.msh", 2, version, binary, add_overlapping_groups)
    for suffix in (".xdmf", ".vtu"):
        assert CONSUMERS[suffix](convert(source, folder / f"out{suffix}")).cells == expected.cells
        seen = by_gmsh(convert(folder / f"out{suffix}", folder / "back.msh"))
        assert "(--group NAME puts one first): signed, all" in capsys.readouterr().out
        assert (seen.cells, seen.names) == (expected.cells, expected.names)
        assert seen.groups == expected.groups and seen.groups[1, 11][1] == 1
    convert(source, folder / "out.mesh")
    assert "gmsh:physical_2" in losses(capsys)


@pytest.mark.parametrize("values", [(0, 1), (-1, 1), (3, 1)])
def test_materials_stay_apart_in_gmsh(folder, capsys, values):
    contents = meshio.read(two_blocks(folder / "a.msh"))
    cells, groups = contents.cells_dict["triangle"], contents.cell_data_dict["gmsh:physical"]
    material = np.array(values)[groups["triangle"] - 1]
    meshio.write(
        folder / "in.vtu", meshio.Mesh(contents.points, {"triangle": cells}, {}, {"m": [material]})
    )
    seen = by_gmsh(convert(folder / "in.vtu", folder / "out.msh"))
    sizes = {tag: size for (_, tag), (_, size) in seen.groups.items()}
    assert seen.cells == len(cells) and sizes == {1: 0.6, 3 if 3 in values else 2: 0.4}
    assert (f"the tag {values[0]} " in losses(capsys)) == (values[0] < 1)
    back = meshfile.read(folder / "out.msh").cell_data
    np.testing.assert_array_equal(back.get("m", back["gmsh:physical"])[0], material)


def add_a_point_and_a_periodic_side(model):
    model.addPhysicalGroup(0, [1], 3, "probe")
    right, left = (
        model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 2, 1, 1) for x in (1, 0)
    )
    model.addPhysicalGroup(1, [right[0][1]], 8)
    shift = np.eye(4)
    shift[0, 3] = 1
    model.mesh.setPeriodic(1, [right[0][1]], [left[0][1]], shift.ravel())


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_periodic_sides_slide_together_and_their_loss_is_named(folder, capsys, version, binary):
    source = two_blocks(folder / "in.msh", 2, version, binary, add_a_point_and_a_periodic_side)
    first = meshfile.read(source).points
    for suffix, lost in [
        (".msh", []),
        (".vtu", ["periodic"]),
        (".xdmf", ["periodic", "points"]),
        (".meshb", ["periodic", "points"]),
    ]:
        shifts = (
            meshfile.read(convert(source, folder / f"out{suffix}")).points[:, :2] - first[:, :2]
        )
        left, right = (np.flatnonzero(first[:, 0] == x) for x in (0, 1))
        left, right = (shifts[side[np.argsort(first[side, 1])]] for side in (left, right))
        assert abs(left - right).max() < 1e-12 and abs(left).max() > 1e-3
        said = losses(capsys)
        assert [word for word in ("periodic", "points") if word in said] == lost
    assert by_gmsh(folder / "out.msh").groups == by_gmsh(source).groups


@pytest.mark.parametrize(
    ("dim", "keyword", "kind"),
    [
        (2, "RequiredEdges", "line"),
        (2, "RequiredTriangles", "triangle"),
        (3, "RequiredTriangles", "triangle"),
        (3, "RequiredTetrahedra", "tetra"),
    ],
)
def test_required_entities_of_medit_stay(folder, capsys, dim, keyword, kind):
    first = two_blocks(folder / "a.msh", dim)
    meshfile.write(source := folder / "in.mesh", meshfile.read(first), first)
    contents = meshfile.read(source)
    free = abs(meshfile.read(convert(source, folder / "free.mesh")).points - contents.points)
    chosen = np.argsort(free[contents.cells_dict[kind]].max(axis=(1, 2)))[-3:]
    listed = f"{keyword}\n3\n{' '.join(map(str, chosen + 1))}\nEnd"
    source.write_text(source.read_text().replace("End", listed))
    nodes, chain = (
        contents.cells_dict[kind][chosen],
        ["b.meshb", "c.meshb", "d.mesh", "e.mesh", "f.vtu"],
    )
    for target in chain:
        source = convert(source, folder / target)
        shifts = abs(meshfile.read(source).points[:, :dim] - contents.points)
        assert shifts[nodes].max() == 0 < min(shifts.max(), free[nodes].max())
        assert (keyword in losses(capsys)) == (target == "f.vtu")


def test_data_that_a_format_cannot_hold_are_named(folder, capsys):
    import pyvista

    grid = pyvista.wrap(meshio.read(two_blocks(folder / "a.msh")))
    grid.point_data["stress"], grid.field_data["time"] = np.tile(grid.points, 2), [0.5]
    grid.cell_data["part"] = ["lid"] * grid.n_cells
    grid.save(folder / "in.vtu")
    for suffix, lost in [
        (".vtk", []),
        (".xdmf", ["time"]),
        (".msh", ["stress", "time"]),
        (".mesh", ["stress", "time"]),
    ]:
        convert(folder / "in.vtu", folder / f"out{suffix}")
        said = capsys.readouterr().out
        assert [word for word in ("stress", "time") if word in said.rpartition("wrote")[2]] == lost
        assert "part holds no numbers" in said


@pytest.mark.parametrize("suffix", [".msh", ".mesh"])
def test_the_cell_and_facet_tags_of_dolfinx_both_become_groups(folder, capsys, suffix):
    mesh = square(10)
    labels = {
        "facets": (1, lambda x: 7 * np.isclose(x[0], 0)),
        "cells": (2, lambda x: 1 + (x[0] > 0.4)),
        "none": (1, lambda x: 0 * x[0]),
    }
    with dolfinx.io.XDMFFile(mesh.comm, folder / "in.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, arguments in labels.items():
            marks = tags(mesh, *arguments)
            marks.name = name
            file.write_meshtags(marks, mesh.geometry)
    seen = by_gmsh(convert(folder / "in.xdmf", folder / f"out{suffix}"))
    assert seen.groups == {(1, 7): (10, 1), (2, 1): (160, 0.4), (2, 2): (240, 0.6)}
    assert "cells" not in (said := losses(capsys)) and "facets" not in said


@pytest.mark.parametrize("suffix", [".msh", ".xdmf"])
def test_a_stiffness_that_marks_materials_keeps_its_values(folder, suffix):
    contents = meshio.read(two_blocks(folder / "a.msh"))
    stiffness = np.array([2.1e11, 7e10])[contents.cell_data_dict["gmsh:physical"]["triangle"] - 1]
    cells = {"triangle": contents.cells_dict["triangle"]}
    meshio.write(folder / "in.vtu", meshio.Mesh(contents.points, cells, {}, {"E": [stiffness]}))
    out = meshfile.read(convert(folder / "in.vtu", folder / f"out{suffix}"))
    assert np.array_equal(out.cell_data["E"][0], stiffness)
