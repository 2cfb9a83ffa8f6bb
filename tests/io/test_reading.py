"""Ordinary files are read, nothing is guessed in silence, and a damaged file gets one line."""

import re

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista

from consumers import by_dolfinx_gmsh, by_gmsh, two_blocks
from support import COMM, ROOT, execute, is_drawn, square
from tracemesh.cli import main
from tracemesh.geometry.mesh import versions
from tracemesh.io import meshfile
from tracemesh.parallel import on_root

FRONT = "tanh(20*(y - 0.5 - 0.2*x))"


def arrays(n=10):
    mesh = square(n, MPI.COMM_SELF)
    return mesh.geometry.x.copy(), versions.cell_nodes(mesh).copy()


def save(folder, points, cells, **data):
    contents = meshio.Mesh(points, [("triangle", cells)], **data)
    on_root(COMM, lambda: meshio.write(folder / "in.vtu", contents))
    return folder / "in.vtu"


def adapted(source, *more, function=FRONT, suffix=".vtu"):
    out = source.with_name("out" + suffix)
    assert main(["adapt", str(source), "--function", function, "-o", str(out), *more]) == 0
    return meshfile.read(out)


def said(capsys):
    return COMM.bcast(capsys.readouterr().out)


def assert_same_mesh(path, expected):
    """The same triangles at the same places, in any numbering."""
    corners = [
        each.points[each.cells_dict["triangle"]][:, :, :2]
        for each in (meshfile.read(path), expected)
    ]
    np.testing.assert_allclose(*corners, atol=1e-14)


@pytest.mark.serial
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 1)])
def test_every_gmsh_format_with_tags_from_1000(folder, version, binary):
    expected = meshio.read(two_blocks(folder / "a.msh"))
    tags = {
        "Mesh.FirstNodeTag": 1000,
        "Mesh.FirstElementTag": 5000,
        "Mesh.PreserveNumberingMsh2": 1,
    }
    assert_same_mesh(source := two_blocks(folder / "b.msh", 2, version, binary, **tags), expected)
    moved = adapted(source, suffix=".msh")
    assert abs(moved.points - meshfile.read(source).points).max() > 0.05
    assert by_dolfinx_gmsh(folder / "out.msh").groups == by_gmsh(source).groups
    # Without gaps in its numbers DOLFINx loads the file as it is, and then its format stays.
    adapted(source := two_blocks(folder / "c.msh", 2, version, binary), suffix=".msh")
    assert (folder / "out.msh").read_bytes()[:20] == source.read_bytes()[:20]


@pytest.mark.serial
def test_vtk_keywords_in_any_case_and_quoting(folder):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    expected = meshio.read(save(folder, *arrays()))
    grid = pyvista.read(folder / "in.vtu")
    for binary in (True, False):
        grid.save(path := folder / "a.vtk", binary=binary)
        keywords = rb"BINARY|ASCII|DATASET UNSTRUCTURED_GRID|POINTS|CELLS|CELL_TYPES"
        path.write_bytes(re.sub(keywords, lambda word: word[0].lower(), path.read_bytes()))
        assert_same_mesh(path, expected)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path := folder / "a.vtu"))
    writer.EncodeAppendedDataOff()
    writer.Write()
    path.write_bytes(path.read_bytes().replace(b'encoding="raw"', b"encoding = 'raw'"))
    assert_same_mesh(path, expected)
    grid.extract_surface(algorithm=None).save(path := folder / "polygons.vtk")
    assert_same_mesh(path, expected)


def flat_xdmf(points, cells, name="T"):
    def item(values):
        kind = "Int" if values.dtype.kind == "i" else "Float"
        words = " ".join(map(str, values.ravel()))
        return f'<DataItem DataType="{kind}" Dimensions="{values.size}">{words}</DataItem>'

    return (
        f'<Xdmf Version="3.0"><Domain><Grid Name="Grid">\n<Geometry Type="XYZ">{item(points)}'
        f'</Geometry>\n<Topology Dimensions="{len(cells)}" Type="TRIANGLE">{item(cells)}</Topology>'
        f'\n<Attribute Name="{name}" Center="node">{item(2 * points)}</Attribute>\n'
        "</Grid></Domain></Xdmf>\n"
    )


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_xdmf_with_flat_arrays(folder, suffix):
    points, cells = arrays()
    on_root(COMM, lambda: (folder / "in.xmf").write_text(flat_xdmf(points, cells)))
    moved = adapted(folder / "in.xmf", suffix=suffix)
    assert np.array_equal(moved.cells_dict["triangle"], cells)
    assert abs(moved.points[:, :2] - points[:, :2]).max() > 0.05
    np.testing.assert_allclose(moved.point_data["T"][:, :2], 2 * moved.points[:, :2], atol=1e-12)


def text_files(folder, name="T"):
    """A small mesh in each text format, with a field or a group of this name."""
    points, cells = arrays(2)
    contents = meshio.Mesh(
        points, [("triangle", cells)], {name: points[:, 0]}, {"m": [np.arange(16) // 8 + 1]}
    )
    meshfile.write(folder / "a.msh", contents, folder / "x.vtu")
    meshfile.write(folder / "a.mesh", contents, folder / "x.vtu")
    grid = pyvista.wrap(contents)
    grid.save(folder / "a.vtu", binary=False)
    grid.save(folder / "a.vtk", binary=False)
    (folder / "a.xdmf").write_text(flat_xdmf(points, cells, name))
    return contents, [folder / f"a{s}" for s in (".msh", ".mesh", ".vtu", ".vtk", ".xdmf")]


@pytest.mark.serial
def test_a_name_or_a_comment_in_a_legacy_code_page(folder, capsys):
    expected, paths = text_files(folder, "PLACEHOLDER")
    for path in paths:
        raw = path.read_bytes().replace(b"PLACEHOLDER", "Wärme".encode("cp1252"))
        comment = {".mesh": b"# gr\xf6\xdfer\n", ".xdmf": b"<!-- gr\xf6\xdfer -->\n"}
        path.write_bytes(comment.get(path.suffix, b"") + raw)
        assert_same_mesh(path, expected)
        assert ("Wärme" in adapted(path).point_data) == (path.suffix != ".mesh")
        if path.suffix != ".mesh":
            assert "read as Windows-1252: Wärme" in said(capsys), path
    case = (ROOT / "app/tracemesh/cases/builtin/sine.toml").read_bytes()
    (folder / "a.toml").write_bytes(b"# gr\xf6\xdfer\n" + case)
    assert main(["run", str(folder / "a.toml"), "--print"]) == 0 and "n = 40" in said(capsys)
    (folder / "a.toml").write_bytes(b'# fine\nmodel = "#gr\xf6\xdfer"\n')
    assert main(["run", str(folder / "a.toml"), "--print"]) == 2
    assert "in line 2" in capsys.readouterr().err


@pytest.mark.serial
def test_a_case_prints_in_an_ascii_locale(folder):
    (folder / "a.toml").write_text('model = "größer"\n', "utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = execute(1, "-m", "tracemesh", "run", folder / "a.toml", "--print", **ascii_only)
    assert (result.returncode, result.stdout) == (0, 'model = "größer"\n')


@pytest.mark.parametrize("axes", ["xyz", "xzy", "yzx"])
def test_a_plane_mesh_in_any_coordinate_plane_with_round_off(folder, axes):
    points, cells = arrays()
    expected = adapted(save(folder, points, cells)).points
    points[:, 2] = 3 + 1e-8 * np.sin(np.arange(len(points)))
    order = [axes.index(axis) for axis in "xyz"]
    formula = f"tanh(20*({axes[1]} - 0.5 - 0.2*{axes[0]}))*({axes[2]} > 2)"
    moved = adapted(save(folder, points[:, order], cells), "--plot", function=formula).points
    expected[:, 2] = points[:, 2]
    np.testing.assert_allclose(moved, expected[:, order], atol=1e-9, rtol=0)
    assert is_drawn(folder / "out.png")


def test_whole_numbers_at_vertices_are_carried_unless_they_are_labels(folder, capsys):
    points, cells = arrays()
    data = {
        "height": np.round(1000 * points[:, 1]).astype(np.int16),
        "marker": (points[:, 1] > 0.4).astype(np.int32),
        "number": np.arange(len(points))[::-1] + 1,
    }
    source = save(folder, points, cells, point_data=data)
    moved = adapted(source)
    assert moved.point_data["height"].dtype == np.int16
    assert abs(moved.point_data["height"] - 1000 * moved.points[:, 1]).max() <= 1
    assert all(np.array_equal(moved.point_data[k], data[k]) for k in ("marker", "number"))
    assert re.search(r"labels.*marker, number \(--as-tag or --as-field", said(capsys))
    moved = adapted(source, "--as-tag", "height", "--as-field", "marker")
    assert np.array_equal(moved.point_data["height"], data["height"])
    assert not np.array_equal(moved.point_data["marker"], data["marker"])


def test_cell_data_that_are_taken_as_tags_are_named_and_can_be_freed(folder, capsys):
    points, cells = arrays()
    depth = np.floor(10 * points[cells, 1].mean(axis=1))
    source = save(folder, points, cells, cell_data={"depth": [depth], "age": [depth + 0.5]})
    on_levels = np.isclose(10 * points[:, 1] % 1, 0)
    assert abs(adapted(source).points - points)[on_levels, 1].max() < 1e-14
    assert re.search(r"tags.*: depth \(--as-field NAME", said(capsys))
    assert abs(adapted(source, "--as-field", "depth").points - points)[on_levels, 1].max() > 0.05
    assert "tags" not in said(capsys)
    for more, words in [
        (["--as-tag", "age"], "integers"),
        (["--as-field", "b"], "depth, age"),
    ]:
        assert (
            main(["adapt", str(source), "--function", "x", "-o", str(folder / "b.vtu"), *more]) == 2
        )
        assert words in COMM.bcast(capsys.readouterr().err)


@pytest.mark.parametrize("reach", [2, 0.65], ids=["contact", "crack"])
def test_coincident_vertices_stay_together(folder, reach):
    points, cells = arrays()
    seam = np.flatnonzero(np.isclose(points[:, 1], 0.5) & (points[:, 0] < reach))
    twin, upper = np.arange(len(points)), points[cells, 1].mean(axis=1) > 0.5
    twin[seam] = len(points) + np.arange(len(seam))
    cells[upper], points = twin[cells[upper]], np.r_[points, points[seam] + [1e-16, 0, 0]]
    fronts = "tanh(20*(x - 0.22 - 0.4*y)) + tanh(20*(y - 0.9))"
    moved = adapted(save(folder, points, cells), function=fronts).points
    assert abs(moved[seam] - moved[twin[seam]]).max() < 1e-15 and abs(moved - points).max() > 0.05


@pytest.mark.serial
def test_damaged_files_get_one_line_in_little_time_and_memory(folder):
    result = execute(1, ROOT / "tests/mutations.py", folder, 10)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert int(re.search(r"(\d+) refused", result.stdout)[1]) > 200


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".mesh", ".meshb"])
def test_medit_with_repeated_sections_and_remarks(folder, suffix):
    points, cells = arrays()
    blocks = [("triangle", cells[:30]), ("line", cells[:1, :2]), ("triangle", cells[30:])]
    meshio.write(path := folder / f"a{suffix}", meshio.Mesh(points, blocks))
    if suffix == ".mesh":
        remark = b'Identifier "with 9 vertices and 8 triangles" Vertices'
        path.write_bytes(path.read_bytes().replace(b"Vertices", remark) + b"all vertices done")
    assert np.array_equal(adapted(path, suffix=suffix).cells_dict["triangle"], cells)


@pytest.mark.serial
def test_text_round_the_data_is_no_damage(folder):
    expected, (gmsh, _, _, legacy, _) = text_files(folder)
    gmsh.write_bytes(gmsh.read_bytes() + b"// $Id: mesh 12 $\n")
    legacy.write_bytes(legacy.read_bytes().replace(b"vtk output", b"Created 20241220 1530 UTC"))
    assert_same_mesh(gmsh, expected)
    assert_same_mesh(legacy, expected)


@pytest.mark.serial
def test_a_time_series_of_meshio(folder, monkeypatch):
    monkeypatch.chdir(folder)
    points, cells = arrays()
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as file:
        file.write_points_cells(points, [("triangle", cells)])
        for t in (1, 2):
            file.write_data(t, {"u": t * points[:, 0]}, {"k": [t * points[cells, 0].mean(axis=1)]})
    moved = adapted(folder / "a.xdmf", suffix=".xdmf")
    np.testing.assert_allclose(moved.point_data["u@2"], 2 * moved.points[:, 0], atol=1e-12)
    np.testing.assert_allclose(moved.cell_data["k@2"][0], 2 * moved.cell_data["k"][0])


def test_point_and_cell_data_of_one_name_are_both_carried(folder):
    points, cells = arrays()
    data = {"point_data": {"u": points[:, 1]}, "cell_data": {"u": [points[cells, 1].mean(axis=1)]}}
    moved = adapted(save(folder, points, cells, **data))
    np.testing.assert_allclose(moved.point_data["u"], moved.points[:, 1], atol=1e-12)
    np.testing.assert_allclose(
        moved.cell_data["u"][0], moved.points[cells, 1].mean(axis=1), atol=0.06
    )
