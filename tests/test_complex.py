"""The complex build of PETSc: Helmholtz, Maxwell, and complex fields in metrics and in carry."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from harm.meshes import lattice

from cells import block, error, slanted
from commands import refused, run, summary
from support import COMM, front, function, integral, is_drawn, require_mmg, square, vertices
from tracemesh import (
    ArcLengthMetric,
    EigenMetric,
    HessianMetric,
    InputError,
    MeshMover,
    PrescribedMetric,
    PublishedSchedule,
    carry,
    plotting,
)

pytestmark = pytest.mark.complex
DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def norm(expression):
    return abs(integral(ufl.inner(expression, expression) * ufl.dx(degree=8))) ** 0.5


def dirichlet_solver(u, form, exact):
    """Solves ``form(u, v) = 0`` with the boundary values of ``exact``."""
    space, mesh = u.function_space, u.function_space.mesh
    mesh.topology.create_connectivity(1, 2)
    sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    values, test = dolfinx.fem.Function(space), ufl.TestFunction(space)
    held = dolfinx.fem.dirichletbc(values, dolfinx.fem.locate_dofs_topological(space, 1, sides))
    load = ufl.inner(dolfinx.fem.Function(space), test) * ufl.dx
    problem = LinearProblem(
        form(ufl.TrialFunction(space), test),
        load,
        u=u,
        bcs=[held],
        petsc_options_prefix="wave_",
        petsc_options=DIRECT,
    )

    def solve():
        values.interpolate(dolfinx.fem.Expression(exact, space.element.interpolation_points))
        problem.solve()
        return norm(u - exact)

    return solve


def test_the_build_is_complex():
    assert dolfinx.default_scalar_type is np.complex128


@pytest.mark.parametrize("cell, degree", [("triangle", 1), ("quadrilateral", 2)])
def test_helmholtz_in_an_absorbing_medium(cell, degree):
    mesh, k = lattice(cell, 20, 20).build(COMM), 25 + 20j
    x = ufl.SpatialCoordinate(mesh)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", degree)))
    solve = dirichlet_solver(
        u,
        lambda w, v: (ufl.inner(ufl.grad(w), ufl.grad(v)) - k**2 * ufl.inner(w, v)) * ufl.dx,
        ufl.exp(1j * k * (0.96 * x[0] + 0.28 * x[1])),
    )
    before = solve()
    assert MeshMover(mesh, HessianMetric(u)).move(carry=[u]).converged
    assert solve() < before / 3


def test_the_skin_effect_in_maxwells_equations():
    mesh, k = lattice("triangle", 20, 20).build(COMM), 20 + 20j
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([0, ufl.exp(1j * k * x[0])])
    E = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("N1curl", 2)))
    solve = dirichlet_solver(
        E,
        lambda w, v: (ufl.inner(ufl.curl(w), ufl.curl(v)) - k**2 * ufl.inner(w, v)) * ufl.dx,
        exact,
    )
    before = solve()
    assert MeshMover(mesh, HessianMetric(E)).move(carry=[E]).converged
    assert norm(E - exact) < 1.3 * before
    assert solve() < before / 3


@pytest.mark.parametrize("metric", [HessianMetric, ArcLengthMetric, EigenMetric])
def test_an_imaginary_field_gives_the_mesh_of_the_real_one(metric):
    found = []
    for factor, is_discrete in [(1, True), (1j, True), (1, False), (1j, False)]:
        mesh = square(10)

        def field(x, factor=factor):
            return factor * front(x)

        source = function(mesh, ("P", 2), field) if is_discrete else field
        mover = MeshMover(mesh, metric(source), petsc_options={"pc_type": "lu"})
        mover.step(1.0)
        found.append(vertices(mesh))
    np.testing.assert_allclose(found[0], found[1], atol=1e-8)
    np.testing.assert_allclose(found[2], found[3], atol=1e-8)
    assert abs(found[0] - vertices(square(10))).max() > 1e-3


@pytest.mark.parametrize("element", [("P", 2, (2,)), ("DG", 1, (2,)), ("BDM", 1), ("N2curl", 1)])
def test_complex_fields_are_carried_exactly(element):
    def linear(x):
        return np.array([(1 + 2j) * x[0] - 1j * x[1], 3j + x[0] - (1 + 2j) * x[1]])

    mesh = block("triangle")
    u = function(mesh, element, linear)
    assert MeshMover(mesh, HessianMetric(front)).move(carry=[u], conserve=True).gain > 1
    np.testing.assert_allclose(u.x.array, function(mesh, element, linear).x.array, atol=1e-9)


@pytest.mark.parametrize("schedule", [None, PublishedSchedule(epochs=4)])
@pytest.mark.parametrize("cell, degree", [("triangle", 2), ("hexahedron", 1)])
def test_both_schedules_and_time_steps(cell, degree, schedule):
    mesh = block(cell, degree, n=9)
    field = slanted(mesh)
    before, u = error(mesh, field), function(mesh, ("P", 1), field)
    mover = MeshMover(mesh, HessianMetric(u), schedule=schedule)
    mover.move(initial={u: lambda x: (1 + 1j) * field(x)})
    assert error(mesh, field) < 0.9 * before
    assert mover.step(0.1) and mover.velocity.x.array.dtype == np.complex128
    assert abs(integral(mover.error_indicators() * ufl.dx)) > 0


def test_complex_fields_go_to_a_new_mesh():
    require_mmg()

    def wave(x):
        return x[0] + 2j * x[1] ** 2

    old = function(square(8), ("P", 2), wave)
    mesh = MeshMover(old.function_space.mesh, HessianMetric(old, degree=1)).remesh().mesh
    new = function(mesh, ("P", 2), lambda x: 0 * x[0])
    carry({new: old}, conserve=True)
    np.testing.assert_allclose(new.x.array, function(mesh, ("P", 2), wave).x.array, atol=1e-12)


def test_a_prescribed_metric_must_be_real():
    mesh = square(6)
    x = ufl.SpatialCoordinate(mesh)
    assert MeshMover(mesh, PrescribedMetric(1 + 9 * x[0])).move().converged
    with pytest.raises(InputError, match="must be real"):
        MeshMover(mesh, PrescribedMetric(1 + 1j * x[0])).move()


def test_pictures_and_the_command(folder, capsys):
    mesh = square(6)
    plotting.plot_mesh(
        mesh, function(mesh, ("P", 2), lambda x: 1j * front(x)), file=folder / "u.png"
    )
    assert is_drawn(folder / "u.png")
    assert run("sine", folder / "sine", "mesh.n=8") == 0
    assert summary(folder / "sine")["report"]["converged"]
    assert refused(capsys, run("burgers", folder / "burgers"), "real")
