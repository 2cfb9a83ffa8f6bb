"""Files as Abaqus/CAE, CalculiX, Cubit and code_aster write them, and what DOLFINx gets of them."""

import re

import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from commands import refused
from consumers import by_dolfinx, by_dolfinx_gmsh, gmsh_open, two_blocks
from support import COMM, function, require_mmg, square
from tracemesh.cli import main
from tracemesh.io import meshfile
from tracemesh.io.cells import KINDS
from tracemesh.parallel import on_root

serial = pytest.mark.serial
N = 8
#: The nodes of the unit square by row and column, and its triangles. The first N touch the floor.
NODES = np.arange((N + 1) ** 2).reshape(N + 1, -1)
POINTS = np.column_stack([NODES.ravel() % (N + 1), NODES.ravel() // (N + 1)]) / N
_FIRST = NODES[:-1, :-1].reshape(-1, 1)
CELLS = np.concatenate([_FIRST + [0, 1, N + 2], _FIRST + [0, N + 2, N + 1]])


def adapt(source, out, *more):
    words = more if "--field" in more else ["--function", "tanh(10*(y - 0.1*x))", *more]
    return main(["adapt", str(source), "-o", str(source.with_name(out)), *words])


def loaded(source, *more):
    """The count and the measure of each named group, as DOLFINx loads the adapted file."""
    assert adapt(source, "out.msh", *more) == 0
    seen = on_root(COMM, lambda: by_dolfinx_gmsh(source.with_name("out.msh")))
    assert "--remesh" in more or seen.cells % len(CELLS) == 0
    return {name: seen.groups[key] for key, name in seen.names.items() if key in seen.groups}


def written(path, text):
    on_root(COMM, lambda: path.write_text(text))
    return path


def rows(table, first=1):
    return "".join(f"{i}, {str(row)[1:-1]}\n" for i, row in enumerate(table.tolist(), first))


MESH = f"*Node\n{rows(POINTS)}*Element, type=CPS3\n{rows(CELLS + 1)}"
BODY = f"*Elset, elset=Set-1, generate\n1, {len(CELLS)}, 1\n*Solid Section, elset=Set-1\n,\n"


def cae(sets, more_instances=""):
    return (
        f"*Part, name=Plate\n{MESH}{BODY}*End Part\n*Assembly, name=Assembly\n"
        f"*Instance, name=A, part=Plate\n*End Instance\n{more_instances}{sets}*End Assembly\n"
    )


FLOOR_AS_NODES = (
    f"*Nset, nset=Floor, instance=A, generate\n1, {N + 1}, 1\n"
    f"*Elset, elset=Floor, instance=A, generate\n1, {N}, 1\n"
)
FLOOR_AS_SURFACE = (
    f"*Elset, elset=_Floor_S1, internal, instance=A, generate\n1, {N}, 1\n"
    "*Surface, type=ELEMENT, name=Floor\n_Floor_S1, S1\n"
)


@pytest.mark.parametrize("floor", [FLOOR_AS_NODES, FLOOR_AS_SURFACE], ids=["nodes", "surface"])
def test_the_elements_behind_a_boundary_are_no_material(folder, floor):
    assert loaded(written(folder / "a.inp", cae(floor))) == {"Set-1": (128, 1), "Floor": (N, 1)}
    assert meshfile.read(folder / "out.msh").points[NODES[1], 1].mean() < 0.7 / N


def test_instances_are_placed_and_their_sets_stay_apart(folder):
    turned = "*Instance, name=B, part=Plate\n3., 0., 0.\n3., 0., 0., 3., 0., 1., 90.\n"
    sets = FLOOR_AS_NODES.replace("Floor", "Set-1") + "*Node\n1, 9., 9., 0.\n*Nset, nset=RP\n1,\n"
    found = loaded(written(folder / "a.inp", cae(sets, turned + "*End Instance\n")))
    assert found == {"A.Set-1": (128, 1), "B.Set-1": (128, 1), "Set-1": (N, 1)}
    expected = np.column_stack([3 - POINTS[:, 1], POINTS[:, 0]])
    assert np.allclose(meshfile.read(folder / "a.inp").points[len(POINTS) : -1, :2], expected)


@serial
def test_the_short_forms_of_calculix(folder):
    nodes = rows(POINTS).replace("1, 0.0, 0.0\n", "1\n", 1).replace("2, 0.125, 0.0", "2, 1.25D-1,")
    written(folder / "all.msh", f"*NODE, NSET=Nall\n{nodes}")
    text = f"*INCLUDE, INPUT=all.msh\n*ELEMENT, TYPE=CPE3, ELSET=Eall\n{rows(CELLS + 1)}"
    source = written(folder / "a.inp", text + f"*NSET,NSET=FIX,GENERATE\n1,{N + 1}\n")
    assert np.array_equal(meshfile.read(source).points[:, :2], POINTS)
    assert loaded(source) == {"Eall": (128, 1), "FIX": (N, 1)}


@serial
def test_dolfinx_loads_a_file_with_a_loose_node_and_a_beam(folder, capsys):
    beam = "*Element, type=B21, elset=Strut\n999, 500, 1\n"
    text = f"*Node\n500, -1., -1.\n{MESH}{beam}*Nset, nset=Floor, generate\n1, {N + 1}\n"
    source = written(folder / "a.inp", text)
    assert loaded(source) == {"ungrouped": (128, 1), "Floor": (N, 1)}
    assert "not part of any cell: Strut" in capsys.readouterr().out
    assert adapt(source, "out.xdmf") == 0
    seen = by_dolfinx(folder / "out.xdmf")
    assert seen.cells == 128 and list(seen.groups.values()) == [(128, 1), (N, 1)]


def test_a_spring_keeps_its_ends(folder, capsys):
    springs = '*Element, type=SpringA, elset=Across\n1, "A".21, A.50\n'
    assert loaded(written(folder / "a.inp", cae(springs))) == {"Set-1": (128, 1)}
    assert "not part of any cell: Across" in COMM.bcast(capsys.readouterr().out)
    moved = abs(meshfile.read(folder / "out.msh").points[:, :2] - POINTS).max(axis=1)
    assert not moved[[20, 49]].any() and moved[[22, 47]].all()


@serial
def test_a_region_for_output_is_no_material_unless_the_user_says_so(folder, capsys):
    rows_of_cells = f"*Elset, elset=Probe, instance=A, generate\n1, {N}\n65, {64 + N}\n"
    probe = f"*Nset, nset=Probe, instance=A, generate\n1, {2 * N + 2}\n{rows_of_cells}"
    source = written(folder / "a.inp", cae(probe))
    assert loaded(source) == {"Set-1": (128, 1)}
    assert meshfile.read(folder / "out.msh").points[NODES[1], 1].mean() < 0.7 / N
    assert loaded(source, "--as-tag", "Probe") == {"": (16, 1 / 8), "ungrouped": (112, 7 / 8)}
    assert "Set-1 is overridden by the tags Probe" in capsys.readouterr().out


@serial
def test_a_chosen_group_stays_chosen(folder):
    sets = "*Elset, elset=Lower, generate\n1, 64\n*Elset, elset=Corner\n1, 65\n"
    first = loaded(written(folder / "a.inp", MESH + sets), "--group", "Lower")
    assert loaded((folder / "out.msh").rename(folder / "again.msh")) == first


def test_the_user_chooses_between_groups_that_overlap(folder, capsys):
    sets = "*Elset, elset=Lower, generate\n1, 64\n*Elset, elset=Corner\n1, 65\n"
    source = written(folder / "a.inp", MESH + sets)
    assert {name: count for name, (count, _) in loaded(source).items()} == {
        "Corner": 2,
        "ungrouped": 126,
    }
    assert "(--group NAME puts one first): Lower" in COMM.bcast(capsys.readouterr().out)
    assert loaded(source, "--group", "Lower") == {"Lower": (64, 0.5), "ungrouped": (64, 0.5)}
    assert refused(capsys, adapt(source, "b.msh", "--group", "Upper"), "groups: Lower, Corner")


@serial
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MESH + "*Ngen\n1, 9\n", "computes coordinates or elements in .Ngen"),
        (MESH + "*Element, type=C3D15\n999" + 15 * ", 1", "prisms|C3D15"),
        (MESH + "*Element, type=CPS3\n999, 1, 11, 3\n", "facet of more than two cells"),
        (MESH + "*Elset, elset=a\nmissing\n", "set MISSING, which it lacks"),
        (cae("")[: cae("").index("*End Part")], "cut short"),
    ],
    ids=range(5),
)
def test_a_deck_is_refused_for_its_own_cause(folder, capsys, text, words):
    assert adapt(written(folder / "a.inp", text), "out.msh") == 2
    assert re.search(words, capsys.readouterr().err)


def exodus(path, points, blocks, sides=(), nodes=(), fields=None):
    """Blocks are pairs of a type and cells. Each kind of set is numbered from 1, without names."""

    def write():
        with netcdf_file(path, "w") as file:
            file.createDimension("time_step", None)

            def add(name, values, *leading):
                values = np.asarray(values)
                values = values.astype(np.int32) if values.dtype.kind == "i" else values
                axes = [f"{name}_{i}" for i in range(values.ndim)]
                for axis, size in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, size)
                variable = file.createVariable(name, values.dtype, [*leading, *axes])
                variable[0 if leading else slice(None)] = values
                return variable

            add("coord", points.T)
            for i, (kind, cells) in enumerate(blocks, 1):
                add(f"connect{i}", cells + 1).elem_type = kind
            for i, (cells, side) in enumerate(sides, 1):
                add(f"elem_ss{i}", cells + 1)
                add(f"side_ss{i}", np.broadcast_to(side, cells.shape))
            for i, members in enumerate(nodes, 1):
                add(f"node_ns{i}", members + 1)
            for prefix, sets in (("eb", blocks), ("ss", sides), ("ns", nodes)):
                if sets:
                    add(f"{prefix}_prop1", 1 + np.arange(len(sets)))
            if fields:
                add("name_nod_var", np.array(list(fields), "S32").view("S1").reshape(-1, 32))
                add("time_whole", 0.0, "time_step")
                for i, values in enumerate(fields.values(), 1):
                    add(f"vals_nod_var{i}", values, "time_step")

    on_root(COMM, write)
    return path


def test_exodus_sets_of_one_number_stay_apart(folder):
    bars = np.column_stack([NODES[4, :4], NODES[4, 1:5]])
    source = exodus(
        folder / "a.e", POINTS, [("BAR2", bars), ("TRI3", CELLS)], [(4 + NODES[0, :N], 1)]
    )
    assert loaded(source) == {"block_1": (4, 0.5), "block_2": (128, 1), "side_1": (N, 1)}


@serial
@pytest.mark.parametrize(("kind", "side"), [("TRI3", 3), ("TRI3", 1), ("TRISHELL3", 3)])
def test_both_numberings_of_a_plane_triangles_sides(folder, kind, side):
    points = np.pad(POINTS, [(0, 0), (0, 1)])
    assert loaded(exodus(folder / "a.e", points, [(kind, CELLS)], [(NODES[0, :N], side)])) == {
        "block_1": (128, 1),
        "side_1": (N, 1),
    }


@serial
def test_second_order_exodus_with_a_side_set(folder):
    middles = (POINTS[CELLS] + POINTS[np.roll(CELLS, -1, 1)]).reshape(-1, 2) / 2
    middles, numbers = np.unique(middles, axis=0, return_inverse=True)
    cells = np.hstack([CELLS, len(POINTS) + numbers.reshape(-1, 3)])
    points = np.concatenate([POINTS, middles])
    source = exodus(folder / "a.e", points, [("TRI6", cells)], [(NODES[0, :N], 1)])
    assert loaded(source)["side_1"] == (N, 1)


@serial
def test_the_nodes_and_the_sides_of_an_exodus_hexahedron(folder):
    corners = KINDS["hexahedron"].points()
    ring = np.roll(np.arange(4), -1)
    edges = [
        corners[:4] + corners[ring],
        corners[:4] + corners[4:],
        corners[4:] + corners[4 + ring],
    ]
    # The centre, then the faces towards -z, +z, -x, +x, -y and +y.
    centres = 0.5 + np.vstack([np.zeros(3), np.kron(np.eye(3)[[2, 0, 1]], [[-0.5], [0.5]])])
    points = np.vstack([corners, np.vstack(edges) / 2, centres])
    sides = [(np.array([0]), side) for side in range(1, 7)]
    contents = meshfile.read(
        exodus(folder / "a.e", points, [("HEX27", np.arange(27)[None])], sides)
    )
    cell, *faces = (contents.points[block.data[0]] for block in contents.cells)
    assert np.array_equal(cell, KINDS["hexahedron27"].points())
    assert np.array_equal([face[-1] for face in faces], centres[[5, 4, 6, 3, 1, 2]])


def test_exodus_variables_keep_their_names_and_a_cut_file_is_refused(folder, capsys):
    fields = {"disp_x": np.tanh(8 * POINTS[:, 0] - 4), "disp_y": POINTS[:, 1]}
    source = exodus(folder / "a.e", POINTS, [("TRI3", CELLS)], fields=fields)
    assert adapt(source, "out.vtu", "--field", "disp_x") == 0
    moved = meshfile.read(folder / "out.vtu")
    assert np.allclose(moved.point_data["disp_y"], moved.points[:, 1])
    on_root(COMM, lambda: source.write_bytes(source.read_bytes()[:-100]))
    assert refused(capsys, adapt(source, "cut.vtu"), "cut short")


def test_node_sets_keep_their_numbers_and_outlast_a_remesh(folder):
    require_mmg()
    nodes = [NODES[8, 2:3], NODES[2:7, 4]]
    source = exodus(folder / "a.e", POINTS, [("TRI3", CELLS)], nodes=nodes)
    assert loaded(source, "--remesh", "--cells", "300")["node_2"][1] == 0.5
    new = meshfile.read(folder / "out.msh")
    assert new.field_data["node_2"].tolist() == [2, 1]
    assert new.points[new.point_data["node_1"] == 1].tolist() == [[0.25, 1, 0]]


@serial
def test_a_med_field_on_the_cells_alone(folder):
    source = two_blocks(folder / "a.med").rename(folder / "a.rmed")
    count = len(meshfile.read(source).get_cells_type("triangle"))
    with h5py.File(source, "r+") as file:
        values = file.create_group("CHA/stress/0/MAI.TR3/MED_NO_PROFILE_INTERNAL")
        values["CO"], values.attrs["NGA"] = np.arange(2.0 * count), 1
        file["CHA/stress"].attrs["NCO"] = 2
    contents = meshfile.read(source)
    assert contents.get_cell_data("stress", "triangle")[1].tolist() == [1, count + 1]
    assert np.isnan(contents.get_cell_data("stress", "line")).all()


@serial
def test_linked_sides_still_match_after_a_remesh(folder, capsys):
    require_mmg()
    with gmsh_open(**{"Mesh.MeshSizeMax": 0.2, "Mesh.MeshSizeMin": 0.2}) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1], 1, "cell")
        model.mesh.setPeriodic(1, [2], [4], (np.eye(4) + np.eye(4, k=3)).ravel())
        model.mesh.generate(2)
        gmsh.write(str(folder / "a.msh"))
    assert adapt(folder / "a.msh", "b.msh", "--remesh", "--cells", "600") == 0
    assert "the boundary is fixed" in capsys.readouterr().out
    x, y, _ = meshio.read(folder / "b.msh").points.T
    assert np.allclose(np.sort(y[x == 0]), np.sort(y[x == 1]))


def test_the_loose_cells_of_a_discontinuous_field_are_named(folder, capsys):
    with dolfinx.io.VTKFile(COMM, folder / "u.pvd", "w") as file:
        file.write_function(function(square(3), ("DG", 1), lambda x: x[0] ** 2))
    COMM.barrier()
    status = adapt(next(folder.glob("*.pvtu")), "out.vtu", "--field", "f")
    assert refused(capsys, status, "share no vertices")
