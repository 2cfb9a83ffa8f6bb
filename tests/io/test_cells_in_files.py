"""Every kind of cell in every format that can hold it, read back by the format's own program."""

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from vtkmodules.vtkCommonCore import reference

from cells import DIMS, block
from commands import refused
from consumers import gmsh_open
from support import is_drawn, volume
from tracemesh.cli import main
from tracemesh.io import meshfile
from tracemesh.io.cells import KINDS, NAMES

pytestmark = pytest.mark.serial
FRONT = "tanh(8*(x + 0.3*y + 0.2*z - 0.4))"


def sector(path, kind):
    """A quarter of a ring, extruded in 3D, or an interval. Group 5 is its inner side."""
    dim, is_tensor = kind.points().shape[1], kind.shape in ("quad", "hexahedron")
    options = {"Mesh.MeshSizeMax": (0.03, 0.1, 0.2)[dim - 1], "Mesh.ElementOrder": kind.degree}
    options |= {"Mesh.RecombineAll": is_tensor, "Mesh.RecombinationAlgorithm": 3}
    with gmsh_open(**options) as model:
        shapes = model.geo
        ends = [shapes.addPoint(r, 0, 0) for r in (0.5, 1)]
        cells, side = [(1, shapes.addLine(*ends))], [(0, ends[0])]
        if dim > 1:
            turn, layers = (
                (0, 0, 0, 0, 0, 1, np.pi / 2),
                {"numElements": [8], "recombine": is_tensor},
            )
            side = shapes.revolve(side, *turn, **layers)[1:2]
            cells = shapes.revolve(cells, *turn, **layers)[1:2]
        if dim > 2:
            side, cells = (
                shapes.extrude(each, 0, 0, 0.5, [3], recombine=is_tensor)[1:2]
                for each in (side, cells)
            )
        shapes.synchronize()
        model.addPhysicalGroup(dim, [cells[0][1]], 1)
        model.addPhysicalGroup(dim - 1, [side[0][1]], 5)
        model.mesh.generate(dim)
        gmsh.write(str(path))
    return path


def by_gmsh(path, dim):
    with gmsh_open() as model:
        gmsh.open(str(path))
        (kind,), (cells,), _ = model.mesh.getElements(dim)
        assert model.mesh.getElementQualities(cells, "minSJ").min() > 0
        points, weights = model.mesh.getIntegrationPoints(kind, "Gauss6")
        determinants = model.mesh.getJacobians(kind, points)[1].reshape(len(cells), -1)
        return np.sum(abs(determinants) @ weights)


def by_vtk(path, dim):
    """From the Jacobian of VTK's own shape functions."""
    grid, total = pyvista.read(path), 0
    for cell in (grid.GetCell(i) for i in range(grid.n_cells)):
        if cell.GetCellDimension() == dim:
            shape = next(
                s
                for s, k in KINDS.items()
                if (k.points().shape[1], k.size) == (dim, cell.GetNumberOfPoints())
            )
            cell_type = getattr(basix.CellType, NAMES[KINDS[shape].shape][0])
            for point, weight in zip(*basix.make_quadrature(cell_type, 3), strict=True):
                probes = np.pad(point, (0, 3 - dim)) + 1e-6 * np.eye(4, 3, -1)[: dim + 1]
                images, weights = np.zeros((dim + 1, 3)), np.zeros(cell.GetNumberOfPoints())
                for probe, image in zip(probes, images, strict=True):
                    cell.EvaluateLocation(reference(0), probe, image, weights)
                total += weight * abs(np.linalg.det((images[1:] - images[0])[:, :dim] / 1e-6))
    return total


def by_dolfinx(path, dim):
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        mesh = file.read_mesh(name="Grid")
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh)))


READERS = {".msh": by_gmsh, ".mesh": by_gmsh, ".vtu": by_vtk, ".vtk": by_vtk, ".xdmf": by_dolfinx}


def adapt(source, target, *more):
    return main(["adapt", str(source), "-o", str(target), "--function", FRONT, *map(str, more)])


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("triangle", "tetra")])
def test_a_mesh_of_gmsh_in_every_format(folder, capsys, name):
    kind, source = KINDS[name], sector(folder / "in.msh", KINDS[name])
    dim, first = kind.points().shape[1], meshfile.read(source)
    assert adapt(source, folder / "moved.msh") == 0
    moved, size = meshfile.read(folder / "moved.msh"), by_gmsh(folder / "moved.msh", dim)
    assert abs(moved.points - first.points).max() > 0.01
    assert size == pytest.approx(by_gmsh(source, dim), rel=5e-3 if kind.degree == 1 else 1e-4)

    for suffix, module in meshfile.FORMATS.items():
        target = folder / f"out{suffix}"
        if not module.holds(name):
            assert refused(capsys, adapt(source, target), "cannot hold") and not target.exists()
            continue
        meshfile.write(target, moved, folder / "another.vtu")
        back = meshfile.read(target)
        assert np.array_equal(back.cells_dict[name], moved.cells_dict[name])
        is_medit = module is meshfile.FORMATS[".mesh"]
        if dim > 1 or not is_medit:  # which has no tagged points
            assert 5 in np.concatenate([v for blocks in back.cell_data.values() for v in blocks])
        if suffix in READERS and not (is_medit and name == "quad9"):  # Gmsh skips those
            assert READERS[suffix](target, dim) == pytest.approx(size, rel=1e-4), suffix


@pytest.mark.parametrize(
    "cell, degree", [("interval", 1), ("quadrilateral", 2), ("tetrahedron", 2), ("hexahedron", 3)]
)
def test_what_dolfinx_wrote_is_adapted_with_its_field_and_drawn(folder, capsys, cell, degree):
    mesh = block(cell, degree, curvature=1, n=4 if DIMS[cell] == 3 else None)
    element = basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name="u")
    u.interpolate(lambda x: x[0] + 2 * x[1])
    with dolfinx.io.VTKFile(mesh.comm, folder / "in.pvd", "w") as file:
        file.write_function(u)
    assert adapt(folder / "in_p0_000000.vtu", folder / "out.vtu", "--plot") == 0
    result = meshfile.read(folder / "out.vtu")
    np.testing.assert_allclose(result.point_data["u"], result.points @ [1, 2, 0], atol=1e-10)
    assert is_drawn(folder / "out.png")
    capsys.readouterr()
    assert main(["quality", str(folder / "out.vtu")]) == 0
    rows = dict(line.rsplit(None, 1) for line in capsys.readouterr().out.splitlines())
    assert float(rows["volume"]) == pytest.approx(volume(mesh), rel=1e-3)


def test_a_structured_grid_of_vtk(folder):
    pyvista.ImageData(dimensions=(12, 12, 1), spacing=(0.1, 0.1, 1)).save(folder / "in.vtk")
    assert adapt(folder / "in.vtk", folder / "out.msh", "--periodic", "0,-1.1") == 0
    assert by_gmsh(folder / "out.msh", 2) == pytest.approx(1.21)
    points = meshfile.read(folder / "out.msh").points
    assert abs(points[:12, 0] - 0.1 * np.arange(12)).max() > 0.01
    np.testing.assert_allclose(points[-12:] - points[:12], [[0, 1.1, 0]] * 12, atol=1e-12)


def test_the_sides_of_a_sector_that_gmsh_links_stay(folder):
    with gmsh_open(**{"Mesh.MeshSizeMax": 0.1}) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        model.mesh.generate(2)
        gmsh.write(str(folder / "in.msh"))
    assert adapt(folder / "in.msh", folder / "out.msh") == 0
    first, moved = (meshio.read(folder / name).points for name in ("in.msh", "out.msh"))
    linked = first[:, :2].min(axis=1) == 0
    assert abs(moved - first)[linked].max() == 0 < abs(moved - first).max()


def test_a_link_between_holes_does_not_stop_the_periodic_sides(folder, capsys):
    def shift(x):
        return [1, 0, 0, x, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]

    with gmsh_open(**{"Mesh.MeshSizeMax": 0.1}) as model:
        holes = [(2, model.occ.addRectangle(x, 0.7, 0, 0.2, 0.2)) for x in (0.1, 0.6)]
        model.occ.cut([(2, model.occ.addRectangle(0, 0, 0, 1, 1))], holes)
        model.occ.synchronize()
        middles = {
            tuple(np.round(model.occ.getCenterOfMass(*c)[:2], 6)): c[1]
            for c in model.getEntities(1)
        }
        model.mesh.setPeriodic(1, [middles[1, 0.5]], [middles[0, 0.5]], shift(1))
        model.mesh.setPeriodic(1, [middles[0.7, 0.7]], [middles[0.2, 0.7]], shift(0.5))
        model.mesh.generate(2)
        gmsh.write(str(folder / "in.msh"))
    assert adapt(folder / "in.msh", folder / "out.msh") == 0
    first, moved = (meshio.read(folder / name).points for name in ("in.msh", "out.msh"))
    assert abs(moved - first)[first[:, 0] == 0].max() > 0.01
    status = adapt(folder / "in.msh", folder / "out.msh", "--periodic", "1,0,1")
    assert refused(capsys, status, "along x and y")


def test_gmshs_curved_quadrilaterals_in_medits_format_are_refused_by_cause(folder, capsys):
    source = sector(folder / "in.mesh", KINDS["quad9"])
    assert refused(capsys, adapt(source, folder / "out.msh"), "save it as .msh")
