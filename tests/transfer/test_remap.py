"""``step(dt, carry=...)``: fields stay where they are while the mesh moves through them."""

import itertools
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from payoff import transient
from payoff.evolutions import PROGRAMS

from cells import DIMS, block
from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    cube,
    from_arrays,
    front,
    function,
    integral,
    square,
    tags,
    vertices,
)
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric, carry
from tracemesh.geometry.mesh import versions
from tracemesh.parallel import global_max, global_min

LOW_ORDER = [("P", 1), ("DG", 0), ("DG", 1)]
INNER_POINTS = "Gauss-Jacobi"  # the default rule on tetrahedra has points on their faces
SIZES = {1: 40, 2: 20, 3: 8}


def sweep(mesh, functions, steps=12, conserve=True, reach=0.6, **more):
    """Draw a band of fine cells across the mesh, and yield after each step."""
    place = [0.2]
    band = PrescribedMetric(lambda x: 1 + 8 * np.exp(-40 * (x[0] + x[1] / 4 - place[0]) ** 2))
    settings = {"response_time": 0.5 / steps, "petsc_options": {"pc_type": "lu"}} | more
    mover, first, farthest = MeshMover(mesh, band, **settings), vertices(mesh), 0
    for _ in range(steps):
        place[0] += reach / steps
        assert mover.step(1 / steps, carry=functions, conserve=conserve)
        farthest = max(farthest, abs(vertices(mesh) - first).max())
        yield mover
    assert farthest > 0.05


def swept(*arguments, **more):
    return list(sweep(*arguments, **more))[-1]


def hill(dim):
    return lambda x: np.exp(-15 * np.sum((x[:dim] - 0.5) ** 2, axis=0))


def span(u):
    return global_min(u.function_space.mesh.comm, u.x.array), global_max(
        u.function_space.mesh.comm, u.x.array
    )


def distance(u, v, **rule):
    return (
        integral(ufl.inner(u - v, u - v) * ufl.dx(**rule or {"degree": 4, "scheme": INNER_POINTS}))
        ** 0.5
    )


@pytest.mark.parametrize("element", LOW_ORDER, ids=str)
@pytest.mark.parametrize("cell, degree", [*((cell, 1) for cell in DIMS), ("triangle", 2)])
def test_a_field_keeps_its_place_its_integral_and_its_bounds(cell, degree, element):
    dim = DIMS[cell]
    mesh = block(cell, degree, n=SIZES[dim])
    u, dragged = (function(mesh, element, hill(dim)) for _ in "ud")
    (low, high), mass = span(u), integral(u * ufl.dx)
    for _ in sweep(mesh, [u]):
        assert integral(u * ufl.dx) == pytest.approx(mass, rel=1e-12)
        assert low <= span(u)[0] and span(u)[1] <= high
    exact = function(mesh, element, hill(dim))
    assert distance(u, exact) < distance(dragged, exact) / (2 if dim == 3 else 6)


@pytest.mark.parametrize(
    "cell, family, degree",
    [
        *itertools.product(["triangle", "quadrilateral"], ["RT", "N1curl"], [1, 2]),
        *itertools.product(["triangle", "quadrilateral"], ["P", "DG", "legendre"], [2]),
        *itertools.product(["triangle", "quadrilateral"], ["quadrature"], [0, 2, 4]),
        *itertools.product(["triangle"], ["BDM", "CR", "legendre"], [1]),
    ],
)
def test_every_other_element_keeps_its_place_in_steps_shorter_than_a_cell(cell, family, degree):
    mesh, element, rule = block(cell, n=16), (family, degree), {}
    if family == "quadrature":
        element, rule = basix.ufl.quadrature_element(cell, degree=degree), {"degree": degree}
    if family == "legendre":
        element = basix.ufl.element("DG", cell, degree, basix.LagrangeVariant.legendre)

    def formula(x):
        return hill(2)(x) * (np.ones((2, 1)) if family in ("BDM", "RT", "N1curl") else 1)

    u, dragged = (function(mesh, element, formula) for _ in "ud")
    swept(mesh, [u], steps=30, conserve=False)
    exact = function(mesh, element, formula)
    assert distance(u, exact, **rule) < distance(dragged, exact, **rule) / 5


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_dg_conserves_locally_without_being_asked_when_vertices_cross_several_cells(cell, degree):
    """Two slabs keep their own masses, which no global correction could give them."""
    mesh = block(cell, n=(60, 24, 14)[DIMS[cell] - 1])
    x = ufl.SpatialCoordinate(mesh)
    slabs = function(mesh, ("DG", 0), lambda x: (abs(x[0] - 0.5) > 0.35) * (1 + x[0] + x[1]))
    u = function(mesh, ("DG", degree), slabs)

    def masses():
        return [integral(ufl.conditional(side, u, 0) * ufl.dx) for side in (x[0] < 0.5, x[0] > 0.5)]

    before, first = masses(), vertices(mesh)
    swept(mesh, [u], steps=1, conserve=False, response_time=0, reach=0.35)
    assert abs(vertices(mesh) - first).max() > 1.5 / (60, 24, 14)[DIMS[cell] - 1]
    assert masses() == pytest.approx(before, rel=1e-12) and span(u)[0] >= 0


@pytest.mark.parametrize("dim, degree", [(2, 0), (2, 2), (3, 0), (3, 2)])
def test_carrying_to_a_coarser_mesh_is_the_l2_projection(dim, degree):
    """The meshes are nested, so DOLFINx can integrate the coarse functions on the fine cells."""
    make = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    fine, coarse = (make(COMM, *[n] * dim) for n in (6, 2))
    old, new = (function(mesh, ("DG", degree), front) for mesh in (fine, coarse))
    carry({new: old})
    for corner in (0.25, 0.75):
        moments = []
        for u in (old, new):
            x = ufl.SpatialCoordinate(u.function_space.mesh)
            test = ufl.conditional(abs(x[1] - corner) < 0.25, (1 + x[0] + x[1]) ** degree, 0)
            moments.append(integral(u * test * ufl.dx(degree=4, scheme=INNER_POINTS)))
        assert moments[0] == pytest.approx(moments[1], abs=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_degree_one_is_carried_more_accurately_than_by_linear_interpolation(dim):
    make = square if dim == 2 else cube
    old, new = function(make(12), ("P", 1), hill(dim)), function(make(17), ("P", 1), hill(dim))
    exact, cells = (
        new.copy(),
        np.arange(len(versions.cell_nodes(new.function_space.mesh)), dtype="i"),
    )
    data = dolfinx.fem.create_interpolation_data(
        new.function_space, old.function_space, cells, 1e-9
    )
    new.interpolate_nonmatching(old, cells, data)
    new.x.scatter_forward()
    linear = distance(new, exact)
    carry({new: old})
    assert distance(new, exact) < linear / 3


@pytest.mark.parametrize("more", [{}, {"partitioner": all_on_the_last_rank}], ids=["", "one rank"])
def test_the_result_does_not_depend_on_the_partition(more):
    alone, norms = square(10, MPI.COMM_SELF), []
    arrays = alone.geometry.x[:, :2].copy(), versions.cell_nodes(alone)
    for mesh in (alone, from_arrays(*arrays, **more)):
        kinds = [*LOW_ORDER, ("DG", 2), basix.ufl.quadrature_element("triangle", degree=2)]
        functions = [function(mesh, element, front) for element in kinds]
        swept(mesh, functions, steps=3)
        norms.append([integral(u**2 * ufl.dx(degree=2)) for u in functions])
    assert norms[0] == pytest.approx(norms[1], rel=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_periodic_and_constant_boundary_values_stay_so(cell):
    mesh = block(cell, n=12)
    u = function(mesh, ("P", 1), lambda x: x[0] * (1 - x[0]) * (2 + np.sin(2 * np.pi * x[1] + 1)))
    swept(mesh, [u], periodic=[(0, 1)])
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    assert integral((u * n[0]) ** 2 * ufl.ds) < 1e-28
    assert abs(integral(u * n[1] * ufl.sin(5 * x[0]) * ufl.ds)) < 1e-13


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_kinks_and_jumps_at_material_interfaces_are_preserved(cell):
    mesh = block(cell, n=6)
    materials = tags(mesh, DIMS[cell], lambda x: 1 + (x[1] > 0.5))
    x, y = (ufl.SpatialCoordinate(mesh)[axis] for axis in (0, 1))
    formulas = [x + abs(y - 0.5), ufl.sign(y - 0.5), ufl.sign(y - 0.5) * (1 + x)]
    kink = function(mesh, ("P", 1), lambda x: x[0] + abs(x[1] - 0.5))
    jump = function(mesh, ("DG", 0), lambda x: np.sign(x[1] - 0.5))
    both = function(mesh, ("DG", 1), lambda x: 1 + x[0])
    both.x.array[:] *= function(mesh, ("DG", 1), jump).x.array
    swept(mesh, [kink, jump, both], steps=4, cell_tags=materials)
    assert max(map(distance, [kink, jump, both], formulas)) < 1e-11


@pytest.mark.parametrize("element", LOW_ORDER, ids=str)
def test_conserve_keeps_the_bounds_where_vertices_slide_out_of_the_old_mesh(element):
    mesh = from_arrays(*annulus_arrays(32, 7))
    rim = tags(mesh, 1, lambda x: np.hypot(x[0], x[1]) > 0.97)
    u = function(mesh, element, lambda x: np.maximum(1 - x[0] ** 2 - x[1] ** 2, 0) * (2 + x[0]))
    (low, high), mass = span(u), integral(u * ufl.dx)
    swept(mesh, [u], facet_tags=rim, surfaces={1: lambda x: x[0] ** 2 + x[1] ** 2 - 1})
    assert low <= span(u)[0] and span(u)[1] <= high
    assert integral(u * ufl.dx) == pytest.approx(mass, rel=1e-12)


@pytest.mark.parametrize("element", LOW_ORDER, ids=str)
def test_a_part_without_values_does_not_spread_faster_than_the_mesh_moves(element):
    mesh = square(16)
    u = function(mesh, element, lambda x: np.where(x[1] < 0.2, np.nan, x[0]))
    swept(mesh, [u], steps=1, conserve=False)
    heights = u.function_space.tabulate_dof_coordinates()[:, 1]
    assert np.isfinite(u.x.array[heights > 0.4]).all()


def test_a_mesh_at_rest_remaps_nothing_and_undo_restores_the_functions():
    mesh = square(8)
    functions = [function(mesh, element, hill(2)) for element in LOW_ORDER]
    mover, arrays = (
        MeshMover(mesh, HessianMetric(front)),
        [mesh.geometry.x, *(u.x.array for u in functions)],
    )

    def changes(call):
        before = [array.copy() for array in arrays]
        call()
        return [
            COMM.allreduce(not np.array_equal(*p), max) for p in zip(arrays, before, strict=True)
        ]

    def step():
        mover.step(0.1, carry=functions, conserve=True)

    assert not any(changes(lambda: (step(), mover.undo())))
    steps = [changes(step) for _ in range(60)]
    assert all(steps[0]) and not any(steps[-1]) and not mover.moved
    assert all(len(set(each)) == 1 for each in steps)


def test_what_would_count_the_motion_twice_is_refused():
    mesh = square(6)
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    old = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, mixed), name="old")
    other, mover = function(mesh, ("P", 1), front), MeshMover(mesh, HessianMetric(front))
    v, first = ufl.TestFunction(other.function_space), vertices(mesh)
    mover.time_derivative(v, ufl.TrialFunction(other.function_space), 2 * ufl.split(old)[0])
    for carried in (old, old.sub(0)):
        with pytest.raises(InputError, match="twice"):
            mover.step(0.1, carry=[other, carried])
    with pytest.raises(InputError, match="time_derivative"):
        mover.step(0.1, carry=[other], displacement=(0.1, 0))
    assert np.array_equal(vertices(mesh), first)
    assert mover.step(0.1, carry=[other])
    with pytest.raises(InputError, match="twice"):
        mover.time_derivative(v, v, other)


def error(program, how="moved"):
    return transient.run(replace(program, is_remapped=True), COMM, how).error


@pytest.mark.long
@pytest.mark.parametrize(
    "name, changes, least_gain",
    [
        ("Nagumo, 2D", {"steps": 150, "end": 0.15, "size": 32}, 15),
        ("porous medium, 2D", {"steps": 100}, 1.5),
        ("spreading Gaussian, not adapted first", {"steps": 100, "size": 32}, 1),
        ("a ring sets off, quadrilaterals", {"steps": 100, "size": 24}, 2),
        ("a source moves, 3D, by CG", {"steps": 20, "size": 10}, 1.1),
        ("dam break", {"steps": 50, "size": 16}, 1.1),
    ],
)
def test_a_fixed_mesh_program_gains(name, changes, least_gain):
    program = replace(PROGRAMS[name], samples=2, **changes)
    assert error(program, "uniform") > least_gain * error(program)


@pytest.mark.long
def test_more_remaps_do_not_raise_the_error():
    program = replace(PROGRAMS["a source turns back, unstructured"], samples=2)
    assert error(replace(program, steps=400)) < 1.05 * error(replace(program, steps=100))
