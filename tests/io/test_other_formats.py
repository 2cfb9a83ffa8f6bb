"""Formats that are only read, and those that are named with a way to convert."""

import dolfinx
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from consumers import by_gmsh, measures, two_blocks
from support import COMM, function, square
from tracemesh import InputError
from tracemesh.cli import main
from tracemesh.io import contents as common
from tracemesh.io import meshfile
from tracemesh.io.cells import KINDS
from tracemesh.io.loaded import LoadedMesh

FRONT = "tanh(12*(y - 0.3*x - 0.3))"
serial = pytest.mark.serial


def adapted(source, *more):
    out = source.with_name("out.msh")
    assert main(["adapt", str(source), "--function", FRONT, "-o", str(out), *more]) == 0
    return out


def groups(path):
    """The count and the measure of each named group, as Gmsh reads them."""
    seen = by_gmsh(path)
    return {(dim, name): seen.groups[dim, tag] for (dim, tag), name in seen.names.items()}


@serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".inp", ".su2", ".med"])
def test_what_gmsh_exports_keeps_its_groups(folder, suffix, dim):
    first = two_blocks(folder / "first.msh", dim)
    options = {"Mesh.SaveGroupsOfNodes": 1} if suffix == ".inp" else {}
    out = adapted(two_blocks(folder / f"in{suffix}", dim, **options))
    found = {(d, name.replace("_", " ")): v for (d, name), v in groups(out).items()}
    expected = groups(first)
    if suffix == ".su2":  # it has no groups of cells
        expected = {k: v for k, v in expected.items() if k[0] < dim}
        expected[dim, "domain"] = (by_gmsh(first).cells, 1)
    assert expected.items() <= found.items()
    assert (
        abs(
            meshfile.read(out).points[:, :2] - meshfile.read(folder / f"in{suffix}").points[:, :2]
        ).max()
        > 0.01
    )


@serial
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".inp", ".med"])
def test_second_order_cells_have_their_nodes_in_place(folder, suffix, dim):
    contents = meshfile.read(two_blocks(folder / f"in{suffix}", dim, **{"Mesh.ElementOrder": 2}))
    assert {block.dim for block in contents.cells} == {dim - 1, dim}
    for block in contents.cells:
        nodes = contents.points[block.data]
        edges = nodes[:, 1 : block.dim + 1] - nodes[:, :1]
        assert np.allclose(nodes, nodes[:, :1] + KINDS[block.type].points() @ edges)
        assert block.dim < 3 or np.linalg.det(edges).min() > 0


def grid(n=6):
    """The points and the quadrilaterals of the unit square, row by row."""
    y, x = np.mgrid[: n + 1, : n + 1].reshape(2, -1) / n
    first = np.arange((n + 1) ** 2).reshape(n + 1, -1)[:-1, :-1].ravel()
    return np.column_stack([x, y]), first[:, None] + [0, 1, n + 2, n + 1]


def abaqus_text():
    """With what meshio alone misreads: comments in lists, repeated blocks, and sets of sets."""
    points, cells = grid()
    nodes = [f"{10 * (i + 1)}, {x!r}, {y!r}\n" for i, (x, y) in enumerate(points.tolist())]
    rows = [f"{i + 1}, {a}, {b},\n {c}, {d}\n" for i, (a, b, c, d) in enumerate(10 * cells + 10)]
    return "".join(
        ["*Heading\nplate\n*Node, nset=Base\n", *nodes[:7], "*NODE\n", *nodes[7:20]]
        + ["** a comment\n", *nodes[20:], "*Element, type=cpe4r\n", *rows[:12]]
        + ["*element,\n type=CPE4H, elset=Rubber\n", *rows[12:]]
        + ["*Elset, elset=a, generate\n1, 3\n4, 6, 1\n*Elset, elset=b\n7, 8, 9,\n10\n"]
        + ["*Elset, elset=B\n11, 12\n*Elset, elset=Steel\nA, b\n*Nset, nset=Probe\n250,\n"]
        + ["*Step\n*Node Print\nU\n*End Step\n"]
    )


@serial
def test_abaqus_sets_keep_their_places(folder):
    (folder / "in.inp").write_text(abaqus_text())
    out = adapted(folder / "in.inp")
    contents = meshfile.read(out)
    columns = [np.concatenate(v) for k, v in contents.cell_data.items() if "physical" in k]
    counts = {k: np.sum(columns == v[0]) for k, v in contents.field_data.items()}
    assert counts == {"a": 6, "b": 6, "Steel": 12, "Rubber": 24, "Base": 6, "Probe": 1}
    old, new = grid()[0], contents.points[:, :2]
    assert not new[:7, 1].any() and abs(new - old)[1:6, 0].max() > 1e-3
    assert np.allclose(new[14:21, 1], 1 / 3) and np.array_equal(new[24], old[24])


SU2 = "NDIME= 2\nNELEM= 2\n5 0 1 2 0\n5 0 2 3 1\nNPOIN= 4\n0 0 0\n1 0 1\n1 1 2\n0 1 3\n"
SU2 += "NMARK= 1\nMARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\n"


@serial
@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.inp", abaqus_text() + "*Include, input=more.inp\n", "INCLUDE.*one file"),
        ("a.inp", abaqus_text() + "*Instance, name=a\n1., 0., 0.\n", "INSTANCE"),
        ("a.inp", abaqus_text() + "*Node\n10, 5, 5\n", "two nodes of one number"),
        ("a.inp", abaqus_text().replace("CPE4H", "COH2D4"), "type COH2D4"),
        ("a.su2", SU2.replace("NELEM= 2", "NELEM= 1"), "wrong count, in NELEM"),
        ("a.su2", SU2[: SU2.index("MARKER_TAG")], "cut short.*NMARK"),
        ("a.su2", "NZONE= 2\n" + 2 * SU2, "several zones"),
        ("a.exo", SU2, "damaged"),
        ("a.med", SU2, "damaged"),
        ("a.mesh", "MFEM mesh v1.0\ndimension\n2\n", "MFEM.*PrintVTK"),
        ("a.msh", '(0 "grid")\n(2 2)\n(10 (0 1 4 0 2))\n', "Fluent.*ParaView"),
        ("a.unv", "", "I-DEAS.*gmsh a.unv -save -o a.msh"),
        ("a.pvtu", '<VTKFile><Piece Source="b.vtu"/></VTKFile>', "b.vtu, which is missing"),
    ],
    ids=lambda value: value[:12],
)
def test_what_cannot_be_read_is_named(folder, name, text, words):
    (folder / name).write_text(text)
    with pytest.raises(InputError, match=words):
        meshfile.read(folder / name)


@serial
def test_a_format_that_is_only_read_is_refused_as_an_output(folder, capsys):
    (folder / "a.su2").write_text(SU2)
    assert main(["adapt", str(folder / "a.su2"), "--function", "x", "-o", str(folder / "b.su2")])
    assert "read, but not written" in capsys.readouterr().err


def write_exodus(path):
    """Two blocks, the floor as a side set, one node as a node set, and a field at two times."""
    points, cells = grid()
    sizes = {"time_step": None, "len_name": 33, "len_string": 33, "num_dim": 2, "num_nodes": 49}
    sizes |= {"num_elem": 36, "num_el_blk": 2, "num_side_sets": 1, "num_node_sets": 1}
    sizes |= {"num_el_in_blk1": 12, "num_el_in_blk2": 24, "num_nod_per_el1": 4}
    sizes |= {"num_nod_per_el2": 4, "num_side_ss1": 6, "num_nod_ns1": 1, "num_nod_var": 1}

    def words(*names):
        return np.array(names, "S33").view("S1").reshape(-1, 33)

    variables = {
        "time_whole": ("d", ["time_step"], [0, 1]),
        "coordx": ("d", ["num_nodes"], points[:, 0]),
        "coordy": ("d", ["num_nodes"], points[:, 1]),
        "eb_names": ("c", ["num_el_blk", "len_name"], words("steel", "")),
        "ss_names": ("c", ["num_side_sets", "len_name"], words("floor")),
        "connect1": ("i", ["num_el_in_blk1", "num_nod_per_el1"], cells[:12] + 1),
        "connect2": ("i", ["num_el_in_blk2", "num_nod_per_el2"], cells[12:] + 1),
        "elem_ss1": ("i", ["num_side_ss1"], np.arange(1, 7)),
        "side_ss1": ("i", ["num_side_ss1"], np.ones(6)),
        "node_ns1": ("i", ["num_nod_ns1"], [25]),
        "name_nod_var": ("c", ["num_nod_var", "len_name"], words("T")),
        "vals_nod_var1": ("d", ["time_step", "num_nodes"], [0 * points[:, 0], points @ [1, 2]]),
    }
    for kind, size, numbers in [
        ("eb", "num_el_blk", [10, 20]),
        ("ss", "num_side_sets", [7]),
        ("ns", "num_node_sets", [3]),
    ]:
        variables[f"{kind}_prop1"] = ("i", [size], numbers)
        variables[f"{kind}_status"] = ("i", [size], np.ones(len(numbers)))
    with netcdf_file(path, "w", version=2) as file:
        file.api_version = file.version = np.float32(8.03)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "plate"
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (code, shape, values) in variables.items():
            variable = file.createVariable(name, code, shape)
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = "QUAD4"
            elif name.endswith("prop1"):
                variable.name = "ID"
    return path


@serial
def test_exodus_keeps_its_sets_their_numbers_and_its_last_field(folder):
    source = write_exodus(folder / "in.e")
    assert np.array_equal(meshfile.read(source).points[:, :2], grid()[0])
    out = adapted(source)
    seen, new = by_gmsh(out), meshfile.read(out)
    assert seen.names == {(2, 10): "steel", (2, 20): "block_20", (1, 7): "floor", (0, 3): "node_3"}
    assert seen.groups[1, 7] == (6, 1) and np.allclose(new.points[14:21, 1], 1 / 3)
    assert np.array_equal(new.points[24, :2], [0.5, 0.5])
    assert np.allclose(new.point_data["T"], new.points @ [1, 2, 0])
    assert abs(new.points[:, :2] - grid()[0]).max() > 0.01


def test_the_pieces_that_dolfinx_writes_are_one_mesh(folder):
    mesh = square(5)
    with dolfinx.io.VTKFile(COMM, folder / "u.pvd", "w") as file:
        file.write_function(function(mesh, ("P", 1), lambda x: x[0] + 2 * x[1]))
    COMM.barrier()
    domain = LoadedMesh(next(folder.glob("*.pvtu")), COMM)
    assert [domain.mesh.topology.index_map(d).size_global for d in (0, 2)] == [61, 100]
    values = domain.function("f")
    assert np.allclose(values.x.array, values.function_space.tabulate_dof_coordinates() @ [1, 2, 0])


def test_a_frame_of_a_run_is_one_mesh(folder):
    words = ["--set", "mesh.n=4", "--set", "time.end=0", "--no-plot"]
    assert main(["run", "burgers", *words, "--out", str(folder / "run")]) == 0
    contents = meshfile.read(folder / "run" / "frames" / "00000.pvtu")
    cells = np.concatenate([block.data[:, :3] for block in contents.cells])
    assert len(cells) == 64 and len(np.unique(cells)) == 41
    assert np.isclose(
        measures(contents.points, cells).sum(), np.ptp(contents.points, axis=0)[:2].prod()
    )


@serial
def test_mixed_xdmf_of_second_order(folder):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])
    cells = [("line3", [[0, 1, 3], [1, 2, 4], [2, 0, 5]]), ("triangle6", [[0, 1, 2, 3, 4, 5]])]
    meshio.write(folder / "a.xdmf", meshio.Mesh(points, cells))
    assert [(b.type, b.data.tolist()) for b in meshfile.read(folder / "a.xdmf").cells] == cells


@serial
@pytest.mark.parametrize("order", [[0, 1, 3, 2], [1, 2, 3, 0]])
def test_the_order_of_an_xdmf_topology(folder, order):
    points, cells = grid(1)
    stated, nodes, x = (" ".join(map(str, np.ravel(a))) for a in (order, cells[:, order], points))
    (folder / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology Type="Quadrilateral" Order="{stated}">'
        f'<DataItem Dimensions="1 4">{nodes}</DataItem></Topology><Geometry Type="XY">'
        f'<DataItem Dimensions="4 2">{x}</DataItem></Geometry></Grid></Domain></Xdmf>'
    )
    if order[0]:
        with pytest.raises(InputError, match="Order 1 2 3 0"):
            meshfile.read(folder / "a.xdmf")
    else:
        assert np.array_equal(meshfile.read(folder / "a.xdmf").cells[0].data, cells)


@serial
@pytest.mark.parametrize("suffix", [".mesh", ".meshb"])
def test_required_quadrilaterals_of_medit_are_pinned(folder, suffix):
    points, cells = grid()
    contents = meshio.Mesh(points, [("quad", cells)])
    common.extras(contents).medit_lists["RequiredQuadrilaterals"] = np.array([15])
    meshfile.write(folder / f"a{suffix}", contents, folder / "a.vtu")
    new = meshfile.read(adapted(folder / f"a{suffix}")).points[:, :2]
    assert np.array_equal(new[cells[14]], points[cells[14]]) and abs(new - points).max() > 0.01
