"""Two programs whose answers hang on a curved wall: flow past a cylinder, and a plate's hole."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import tracemesh
from harm.holes import rectangle_with_hole
from harm.meshes import Array
from tracemesh.geometry.mesh import versions

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
HOLE = 5  # its facet tag


def _sides(mesh: dolfinx.mesh.Mesh, where: Callable[[Array], Array]) -> Array:
    return dolfinx.mesh.locate_entities_boundary(mesh, 1, where)


def _integral(mesh: dolfinx.mesh.Mesh, form: ufl.Form) -> float:
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


class Cylinder:
    """DFG 2D-1 of Schäfer and Turek (1996): steady flow at Re = 20, in P2-P1."""

    EXACT = {"drag": 5.57953523384, "lift": 0.010618948146}

    @staticmethod
    def shape(x: Array) -> Array:
        """Zero on the cylinder."""
        return np.hypot(x[0] - 0.2, x[1] - 0.2) - 0.05

    @staticmethod
    def mesh(comm: MPI.Comm, facets: int, seed: int) -> dolfinx.mesh.Mesh:
        """The channel."""
        box, centre = [[0, 0], [2.2, 0.41]], np.array([0.2, 0.2])
        return rectangle_with_hole(box, centre, 0.05, facets, 1.5 / facets, seed).build(comm)

    @staticmethod
    def curved_mesh(comm: MPI.Comm, cell: str, size: float = 1.0) -> dolfinx.mesh.Mesh:
        """Gmsh's second-order triangles or quadrilaterals, ``size`` times as wide as usual.

        The usual widths are a third of the radius at the cylinder, and a quarter of the channel's.
        """
        gmsh.initialize(interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            shapes, meshing = gmsh.model.occ, gmsh.model.mesh
            channel, disk = (
                shapes.addRectangle(0, 0, 0, 2.2, 0.41),
                shapes.addDisk(0.2, 0.2, 0, 0.05, 0.05),
            )
            (fluid,), _ = shapes.cut([(2, channel)], [(2, disk)])
            shapes.synchronize()
            gmsh.model.addPhysicalGroup(2, [fluid[1]], 1)
            distance = "(Sqrt((x - 0.2)^2 + (y - 0.2)^2) - 0.1)"
            width = f"{size} * (0.05 / 3 + 0.11 * Min(Max({distance}, 0), 0.77))"
            meshing.field.setString(meshing.field.add("MathEval", 1), "F", width)
            meshing.field.setAsBackgroundMesh(1)
            if cell == "quadrilateral":
                options = {"Algorithm": 8, "RecombinationAlgorithm": 2, "RecombineAll": 1}
                for name, value in (options | {"SubdivisionAlgorithm": 1}).items():
                    gmsh.option.setNumber(f"Mesh.{name}", value)
            meshing.generate(2)
            meshing.setOrder(2)
            return dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
        finally:
            gmsh.finalize()

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        cell = mesh.basix_cell()
        parts = [basix.ufl.element("P", cell, 2, shape=(2,)), basix.ufl.element("P", cell, 1)]
        space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        self.state = dolfinx.fem.Function(space)
        (u, p), (v, q) = ufl.split(self.state), ufl.TestFunctions(space)
        self.field = u
        self._residual = (
            1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.dot(ufl.grad(u) * u, v)
            - p * ufl.div(v)
            - q * ufl.div(u)
        ) * ufl.dx
        self.hole = _sides(mesh, lambda x: self.shape(x) < 0.01)
        held = _sides(mesh, lambda x: (x[0] < 2.2 - 1e-9) | (x[1] < 1e-9) | (x[1] > 0.41 - 1e-9))
        velocities = space.sub(0).collapse()[0]
        self._inflow = dolfinx.fem.Function(velocities)
        dofs = dolfinx.fem.locate_dofs_topological((space.sub(0), velocities), 1, held)
        self._problem = NonlinearProblem(
            self._residual,
            self.state,
            bcs=[dolfinx.fem.dirichletbc(self._inflow, dofs, space.sub(0))],
            petsc_options_prefix="cylinder_",
            petsc_options=DIRECT | {"snes_rtol": 1e-11, "snes_error_if_not_converged": True},
        )

    def solve(self) -> dict[str, float]:
        """The coefficients of drag and lift, from the residual of the equations."""
        self._inflow.interpolate(
            lambda x: np.array([1.2 * x[1] * (0.41 - x[1]) / 0.41**2 * (x[0] < 1e-9), 0 * x[0]])
        )
        self._problem.solve()
        space, forces = self.state.function_space, {}
        for axis, name in enumerate(self.EXACT):
            probe = dolfinx.fem.Function(space)
            probe.x.array[
                dolfinx.fem.locate_dofs_topological(space.sub(0).sub(axis), 1, self.hole)
            ] = 1
            force = -_integral(space.mesh, ufl.action(self._residual, probe))
            forces[name] = 2 * force / (0.2**2 * 0.1)
        return forces


class Plate:
    """A quarter of Kirsch's plate, with his tractions on its outer sides, in P2."""

    EXACT = {"stress concentration": 3.0}

    @staticmethod
    def shape(x: Array) -> Array:
        """Zero on the hole."""
        return np.hypot(x[0], x[1]) - 1

    @staticmethod
    def mesh(comm: MPI.Comm, facets: int, seed: int) -> dolfinx.mesh.Mesh:
        """Five radii wide. The whole hole would have ``facets``, a multiple of 4."""
        return rectangle_with_hole([[0, 0], [5, 5]], np.zeros(2), 1, facets, 0.5, seed).build(comm)

    @staticmethod
    def _kirsch(x: Any) -> Any:
        """The stress under a unit pull along x."""
        s, angle = 1 / ufl.dot(x, x), ufl.atan2(x[1], x[0])
        c2, s2, c4, s4 = (f(k * angle) for k in (2, 4) for f in (ufl.cos, ufl.sin))
        shear = -s * (s2 / 2 + s4) + 1.5 * s**2 * s4
        along = 1 - s * (1.5 * c2 + c4) + 1.5 * s**2 * c4
        across = -s * (c2 / 2 - c4) - 1.5 * s**2 * c4
        return ufl.as_matrix([[along, shear], [shear, across]])

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        def stress(u: Any) -> Any:
            return 2 * ufl.sym(ufl.grad(u)) + 6 / 7 * ufl.div(u) * ufl.Identity(2)  # ν = 0.3

        space = dolfinx.fem.functionspace(mesh, ("P", 2, (2,)))
        self.field = self.state = dolfinx.fem.Function(space)
        self.hole = _sides(mesh, lambda x: self.shape(x) < 1e-6)
        x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(space)
        outer = ufl.conditional(ufl.max_value(x[0], x[1]) > 5 - 1e-9, 1, 0)
        bcs = []
        for axis in (0, 1):
            mirror = _sides(mesh, lambda x, axis=axis: x[axis] < 1e-9)
            dofs = dolfinx.fem.locate_dofs_topological(space.sub(axis), 1, mirror)
            bcs.append(dolfinx.fem.dirichletbc(0.0, dofs, space.sub(axis)))
        self._problem = LinearProblem(
            ufl.inner(stress(ufl.TrialFunction(space)), ufl.grad(v)) * ufl.dx,
            outer * ufl.dot(self._kirsch(x) * ufl.FacetNormal(mesh), v) * ufl.ds(degree=6),
            u=self.state,
            bcs=bcs,
            petsc_options_prefix="plate_",
            petsc_options=DIRECT,
        )
        corners = basix.geometry(basix.CellType.triangle)
        self._at_corners = dolfinx.fem.Expression(stress(self.state)[0, 0], corners)

    def solve(self) -> dict[str, float]:
        """The stress at the top of the hole: the mean over the cells that meet there."""
        self._problem.solve()
        mesh = self.state.function_space.mesh
        cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        at_top = (
            abs(mesh.geometry.x[versions.cell_nodes(mesh)[cells]] - [0, 1, 0]).max(axis=2) < 1e-9
        )
        stresses = self._at_corners.eval(mesh, cells).reshape(at_top.shape)[at_top]
        return {"stress concentration": np.concatenate(mesh.comm.allgather(stresses)).mean()}


def errors(
    program: type[Cylinder | Plate], mesh: dolfinx.mesh.Mesh, *, true_shape: bool
) -> dict[str, tuple[float, float]]:
    """Solve, move and solve again. Each answer's signed error, before and after. Collective."""
    problem = program(mesh)
    before = problem.solve()
    shape: dict[str, Any] = {}
    if true_shape:
        tags = dolfinx.mesh.meshtags(mesh, 1, problem.hole, HOLE)
        shape = {"facet_tags": tags, "surfaces": {HOLE: program.shape}}
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(problem.field), **shape)
    report = mover.move(carry=[problem.state])
    assert report.converged, report.reason
    after = problem.solve()
    return {key: (before[key] - exact, after[key] - exact) for key, exact in program.EXACT.items()}
