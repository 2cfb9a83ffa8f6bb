"""Mesh files: `adapt`, `quality` and `plot`."""

import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl

from commands import FRONT, refused, ring, write_ring
from support import COMM, ROOT, cube, function, integral, square, tags
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.cli import main
from tracemesh.geometry.mesh import versions
from tracemesh.io import meshfile
from tracemesh.io.expression import parse
from tracemesh.io.loaded import LoadedMesh
from tracemesh.parallel import on_root

#: Sparse node tags, an unused node, a side in two groups, and a field.
MODERN = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 7 "the floor"
1 8 "walls"
$EndPhysicalNames
$Entities
0 1 1 0
1 0 0 0 1 0 0 2 7 8 0
1 0 0 0 1 1 0 1 3 1 1
$EndEntities
$Nodes
1 7 1 7
2 1 0 7
1
2
3
4
7
6
5
0 0 2
1 0 2
1 1 2
0 1 2
9 9 9
0.5 0.5 2
0.5 0 2
$EndNodes
$Elements
2 7 1 7
1 1 1 2
1 1 5
2 5 2
2 1 2 5
3 1 5 6
4 5 2 6
5 2 6 3
6 3 4 6
7 4 1 6
$EndElements
$NodeData
1
"x"
1
0
3
0
1
6
5 0.5
6 0.5
1 0
2 1
3 1
4 0
$EndNodeData
"""


def adapt(source, out, *more):
    words = more if "--field" in more else ["--function", FRONT, *more]
    return main(["adapt", str(source), "-o", str(out), *words])


def cells_and_tags(contents, kind):
    name = next(n for n in ("gmsh:physical", "medit:ref") if n in contents.cell_data)
    return np.column_stack([contents.get_cells_type(kind), contents.get_cell_data(name, kind)])


@pytest.mark.parametrize("suffix", [".msh", ".XDMF", ".vtu", ".vtk", ".mesh", ".meshb"])
def test_every_format_keeps_order_tags_names_and_fields(folder, suffix):
    first, second, back = folder / f"a b{suffix}", folder / f"c{suffix}", folder / "back.msh"
    assert adapt(write_ring(folder / "ring.msh"), first) == 0
    assert adapt(first, second, "--set", "metric.kind=arc-length") == 0
    assert adapt(second, back) == 0
    for contents in map(meshfile.read, (first, second, back)):
        for kind in ("line", "triangle"):
            np.testing.assert_array_equal(
                cells_and_tags(contents, kind), cells_and_tags(ring(), kind)
            )
        points = contents.points[:, :2]
        assert abs(points - ring().points[:, :2]).max() > 0.04
        np.testing.assert_allclose(np.linalg.norm(points[120:160], axis=1), 0.7, rtol=0.02)
        if "mesh" not in suffix:
            np.testing.assert_allclose(contents.point_data["u"], points @ [1, 2], atol=1e-12)
            assert {k: list(v) for k, v in contents.field_data.items()} == {
                "rim": [5, 1],
                "steel": [1, 2],
            }
    assert len(meshio.read(first).points) == 280


RING_SIDES = [word for r in (0.4, 0.7, 1) for word in ("--surface", f"-hypot(x, y) + {r}")]


@pytest.mark.parametrize(("more", "share"), [([], 0.9), (RING_SIDES, 0.8)])
def test_adapting_to_a_field_in_the_file(folder, capsys, more, share):
    source = write_ring(folder / "ring.msh")
    assert adapt(source, folder / "out.vtu", "--field", "front", *more) == 0
    errors = [
        interpolation_error(LoadedMesh(folder / name, COMM).mesh, lambda x: np.tanh(8 * x[0]))
        for name in ("ring.msh", "out.vtu")
    ]
    assert errors[1] < share * errors[0]
    printed = re.search(r"predicted gain (\S+)", COMM.bcast(capsys.readouterr().out))
    assert float(printed[1]) == pytest.approx(errors[0] / errors[1], 0.3)


def test_a_surface_is_found_without_tags_and_kept(folder, capsys):
    source, out = write_ring(folder / "ring.msh"), folder / "out.vtu"
    assert adapt(source, out, "--surface", "hypot(x, y) - 0.9") == 2 and not out.exists()
    assert "No boundary of the mesh" in COMM.bcast(capsys.readouterr().err)
    assert adapt(source, out, *RING_SIDES) == 0
    first, last = (each.points.reshape(7, 40, 3)[::3] for each in (ring(), meshfile.read(out)))
    np.testing.assert_allclose(*(np.linalg.norm(p, axis=2) for p in (first, last)), atol=1e-12)
    assert abs(last - first).max(axis=(1, 2)).min() > 0.05


@pytest.mark.parametrize("more", [[], ["--reference", "uniform"]])
def test_adapting_an_output_again_does_no_harm(folder, more):
    names = [write_ring(folder / "ring.msh"), folder / "once.vtu", folder / "twice.vtu"]
    assert adapt(*names[:2], *RING_SIDES) == adapt(*names[1:], *more) == 0
    once, twice = (interpolation_error(LoadedMesh(n, COMM).mesh, parse(FRONT)) for n in names[1:])
    assert twice <= 1.001 * once


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_ordinary_gmsh_file_comes_back_as_it_was(folder, encoding):
    source, out = folder / "IN.MSH", folder / "out.msh"
    on_root(COMM, lambda: source.write_bytes(MODERN.replace("\n", "\r\n").encode(encoding)))
    assert adapt(source, out, "--set", "mover.tolerance=1e-3") == 0
    text, contents = out.read_text(), meshfile.read(out)
    assert text.split("$Nodes")[0] == MODERN.split("$Nodes")[0]
    assert text[text.index("$Elements") : text.index("$NodeData")] in MODERN
    assert list(contents.cell_data["gmsh:physical_2"][0]) == [8, 8]
    assert list(contents.points[4]) == [9, 9, 9] and list(contents.points[6, 1:]) == [0, 2]
    assert abs(contents.points[5, :2] - 0.5).max() > 1e-3
    np.testing.assert_allclose(
        np.delete(contents.point_data["x"], 4), np.delete(contents.points[:, 0], 4), atol=1e-14
    )


def test_text_that_meshio_wrote_is_read(folder):
    on_root(COMM, lambda: meshio.gmsh.write(folder / "ring.msh", ring(), "2.2", binary=False))
    found = meshfile.read(folder / "ring.msh").point_data["u"]
    np.testing.assert_array_equal(found, ring().point_data["u"])


def test_a_binary_file_from_gmsh_keeps_its_groups(folder):
    source = ROOT / "demos/plate.msh"
    assert adapt(source, folder / "out.msh") == 0
    old, new = meshio.read(source), meshio.read(folder / "out.msh")
    assert abs(new.points - old.points).max() > 0.05 and list(new.field_data) == list(
        old.field_data
    )
    for kind in ("line", "triangle"):
        np.testing.assert_array_equal(cells_and_tags(new, kind), cells_and_tags(old, kind))


def test_a_dolfinx_file_goes_straight_back(folder):
    mesh = cube(4)
    regions, side = (
        tags(mesh, 3, lambda x: 1 + (x[0] > 0.5)),
        tags(mesh, 2, lambda x: 3 * (x[2] < 1e-9) * (x[1] < 0.5)),
    )
    regions.name, side.name = "regions", "side"
    with dolfinx.io.XDMFFile(COMM, folder / "in.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(regions, mesh.geometry)
        file.write_meshtags(side, mesh.geometry)
        file.write_function(function(mesh, ("P", 1), lambda x: x[1]), 0.0)
    assert adapt(folder / "in.xdmf", folder / "out.xdmf") == 0
    with dolfinx.io.XDMFFile(COMM, folder / "out.xdmf", "r") as file:
        moved = file.read_mesh()
        moved.topology.create_connectivity(2, 3)
        regions, side = file.read_meshtags(moved, "regions"), file.read_meshtags(moved, "side")
    assert integral(1 * ufl.dx(1, domain=moved, subdomain_data=regions)) == pytest.approx(
        0.5, 1e-12
    )
    assert integral(1 * ufl.ds(3, domain=moved, subdomain_data=side)) == pytest.approx(0.5, 1e-12)
    contents = meshfile.read(folder / "out.xdmf")
    assert abs(contents.points - meshfile.read(folder / "in.xdmf").points).max() > 0.02
    np.testing.assert_allclose(contents.point_data["f"], contents.points[:, 1], atol=1e-12)


@pytest.mark.parametrize(
    "cells, words",
    [
        ({"quad8": [range(8)]}, "incomplete second-order"),
        ({"wedge": [range(6)]}, "prisms"),
        ({"triangle": [range(3)], "triangle6": [range(6)]}, "mixed cells"),
        ({"quad": [range(4)]}, "surface mesh"),
        ({"triangle": [range(3)], "quad": [range(4)]}, "mixed cells"),
        ({"triangle": [range(3)]}, "surface mesh"),
        ({"line": [range(2)]}, "no triangles"),
    ],
)
def test_other_cells_are_refused_by_name(folder, capsys, cells, words):
    contents = meshio.Mesh(
        np.random.default_rng(0).random((8, 3)), {k: np.array(v) for k, v in cells.items()}
    )
    on_root(COMM, lambda: meshio.vtu.write(folder / "in.vtu", contents))
    assert refused(capsys, adapt(folder / "in.vtu", folder / "out.vtu"), words)
    assert not (folder / "out.vtu").exists()


@pytest.mark.parametrize("suffix", list(meshfile.FORMATS))
def test_a_truncated_file_is_refused(folder, capsys, suffix):
    path = folder / f"cut{suffix}"
    on_root(
        COMM,
        lambda: meshfile.write(path, ring(), folder / ("a.vtu" if suffix == ".msh" else "a.msh")),
    )
    whole = on_root(COMM, path.read_bytes)
    for share in (0, 0.3, 0.6, 0.9):
        on_root(COMM, lambda share=share: path.write_bytes(whole[: int(share * len(whole))]))
        assert refused(capsys, main(["quality", str(path)]), path.name)


def test_bad_requests_lose_nothing(folder, capsys):
    source, out = write_ring(folder / "ring.msh"), folder / "out.vtu"
    kept = source.read_bytes()
    on_root(COMM, lambda: out.write_text("old"))
    for more, words in [
        (["--field", "v"], "its fields are u, front"),
        (["--function", "__import__('os').getcwd()"], "only numbers"),
        (["--function", "x+" * 5000 + "1"], "shorten"),
        (["--function", "sqrt(x)"], "NaN"),
        (["--set", "metric.smothing=1"], "metric.smoothing"),
        (["--plot", "a.doc"], ".png"),
    ]:
        assert refused(capsys, adapt(source, out, *more), words)
    for target, words in [
        (source, "is the input"),
        (source / "a.vtu", "Cannot write"),
        (folder / "a.stl", "unknown"),
    ]:
        assert refused(capsys, adapt(source, target), words)
    assert source.read_bytes() == kept and out.read_text() == "old"
    COMM.barrier()
    assert adapt(source, source, "--overwrite") == 0 and source.read_bytes() != kept
    assert sorted(path.name for path in folder.iterdir()) == ["out.vtu", "ring.msh"]


def test_quality_of_a_known_mesh(folder, capsys):
    alone = square(4, MPI.COMM_SELF)
    contents = meshio.Mesh(alone.geometry.x, {"triangle": versions.cell_nodes(alone)})
    on_root(COMM, lambda: meshio.vtu.write(folder / "in.vtu", contents))
    assert main(["quality", str(folder / "in.vtu"), "--function", "-x"]) == 0
    rows = dict(line.rsplit(None, 1) for line in COMM.bcast(capsys.readouterr().out).splitlines())
    assert (rows["triangles"], rows["Q_eq"], float(rows["Q_geo"])) == (
        "64",
        "1",
        pytest.approx(2 / 3**0.5, 1e-3),
    )
