"""`displacement`: boundaries go where they are told, and the inside follows."""

import dataclasses
import functools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from deforming.cases import CASES
from deforming.movers import Extension, Tracemesh
from deforming.study import follow
from dolfinx.fem.petsc import LinearProblem
from harm.pairs import least_jacobian

from cells import KINDS, block
from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    from_arrays,
    function,
    integral,
    square,
    tags,
    vertices,
    volume,
)
from tracemesh import HessianMetric, InputError, MeshMover, PublishedSchedule
from tracemesh.cases.accuracy import interpolation_error

TOP, FLOOR = 1, 2


def sides(mesh):
    last = mesh.topology.dim - 1
    return tags(mesh, last, lambda x: TOP * np.isclose(x[last], 1) + FLOOR * np.isclose(x[last], 0))


def upward(dim, height):
    return lambda x: np.eye(dim)[-1][:, None] * height(x)


def swell(x):
    return np.sin(np.pi * x[0])


def wavy(x):
    return np.tanh(25 * (x[1] - 0.55 - 0.15 * np.sin(2 * np.pi * x[0])))


@pytest.mark.parametrize(
    "cell, degree", [("triangle", 1), ("tetrahedron", 1), *KINDS[:5], KINDS[7], KINDS[9]]
)
def test_a_fixed_side_follows_node_by_node_and_the_others_keep_their_planes(cell, degree):
    mesh = block(cell, degree, n=4)
    dim, first, before = mesh.topology.dim, vertices(mesh), mesh.geometry.x.copy()
    mover = MeshMover(mesh, facet_tags=sides(mesh), boundary={TOP: "fixed"})
    rise = upward(dim, lambda x: -0.45 + 0.15 * np.cos(3 * x[0]))
    assert mover.step(0.5, displacement={TOP: rise}) and mover.moved
    steps, on_top = vertices(mesh) - first, np.isclose(first[:, -1], 1)
    np.testing.assert_allclose(steps[on_top], rise(first[on_top].T).T, atol=1e-14)
    assert abs(steps[np.isclose(first * (1 - first), 0) & ~on_top[:, None]]).max() < 1e-13
    assert least_jacobian(mesh, before) > 0
    assert COMM.allreduce(abs(mover.velocity.x.array).max(initial=0), max) == pytest.approx(
        2 * abs(steps).max()
    )
    with mover.at(0):
        np.testing.assert_allclose(vertices(mesh), first, atol=1e-14)


@pytest.mark.parametrize("form", ["numbers", "callable", "ufl", "function"])
def test_every_form_of_a_field_translates_the_mesh(form):
    mesh = square(4)
    field = {
        "numbers": (3, -1),
        "callable": lambda x: (3 + 0 * x[0], -1, 0),
        "ufl": dolfinx.fem.Constant(mesh, (3.0, -1.0)),
        "function": function(mesh, ("P", 2, (2,)), lambda x: [[3], [-1]] + 0 * x[:2]),
    }[form]
    first = vertices(mesh)
    report = MeshMover(mesh).move(displacement=field)
    assert report.converged and report.gain is None
    np.testing.assert_allclose(vertices(mesh), first + [3, -1], atol=2e-3)


@pytest.mark.parametrize("rule", ["fixed", "slide"])
@pytest.mark.long
def test_a_swelling_surface_over_a_front(rule):
    mesh = square(16)
    first, before = vertices(mesh), interpolation_error(mesh, wavy)
    mover = MeshMover(mesh, HessianMetric(wavy), facet_tags=sides(mesh), boundary={TOP: rule})
    mover.move()
    still = before / interpolation_error(mesh, wavy)
    for _ in range(10):
        assert mover.step(0.1, displacement={TOP: upward(2, lambda x: 0.04 * swell(x))})
    top, stretched = vertices(mesh)[first[:, 1] == 1], square(16)
    assert abs(top[:, 1] - 1 - 0.4 * swell(top.T)).max() < (1e-13 if rule == "fixed" else 2e-3)
    assert (abs(top - first[first[:, 1] == 1])[:, 0].max() > 0.01) == (rule == "slide")
    stretched.geometry.x[:, 1] *= 1 + 0.4 * swell(stretched.geometry.x.T)
    assert interpolation_error(stretched, wavy) / interpolation_error(mesh, wavy) > 0.7 * still
    area = volume(mesh)
    assert all(mover.step(0.1) for _ in range(3)) and mover.move().converged
    assert volume(mesh) == pytest.approx(area, rel=1e-3)


def ring(comm=COMM, **more):
    mesh = from_arrays(*annulus_arrays(24, 7), comm, **more)
    return mesh, tags(mesh, 1, lambda x: np.hypot(x[0], x[1]) < 0.4)


def turn(angle):
    return lambda x: (
        np.array([[np.cos(angle) - 1, -np.sin(angle)], [np.sin(angle), np.cos(angle) - 1]]) @ x[:2]
    )


def test_a_large_displacement_is_split_and_no_partition_changes_it():
    found = []
    for comm, more in [
        (MPI.COMM_SELF, {}),
        (COMM, {}),
        (COMM, {"partitioner": all_on_the_last_rank}),
    ]:
        mesh, hole = ring(comm, **more)
        before = mesh.geometry.x.copy()
        report = MeshMover(mesh, facet_tags=hole).move(displacement={1: turn(1.5)})
        assert report.converged and report.iterations > 3 and least_jacobian(mesh, before) > 0
        found.append(vertices(mesh))
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-9)


@pytest.mark.parametrize("metric", [None, HessianMetric(wavy)])
@pytest.mark.long
def test_an_impossible_displacement_loses_nothing(metric):
    mesh, hole = ring()
    mover, u = MeshMover(mesh, metric, facet_tags=hole), function(mesh, ("P", 1), wavy)
    first, values = vertices(mesh), u.x.array.copy()
    for call in (functools.partial(mover.step, 0.1), functools.partial(mover.move, carry=[u])):
        with pytest.raises(InputError, match="No valid mesh can follow"):
            call(displacement={1: (0.7, 0)})
        assert np.array_equal(vertices(mesh), first) and np.array_equal(u.x.array, values)
    assert "shape" not in mover.get_state() and mover.step(0.1, displacement={1: (0.3, 0)})


def test_bad_displacements_are_refused():
    mesh = square(4)
    walls = tags(mesh, 1, lambda x: np.isclose(x[1], 1) + 2 * np.isclose(x[0], 1))
    first, mover = vertices(mesh), MeshMover(mesh, facet_tags=walls)
    for displacement, words in [
        ({7: (0, 1)}, "no tag 7"),
        ({1: (0, 0.1), 2: (0.1, 0)}, "where they meet"),
        (lambda x: x[0], "2 components"),
        ("up", "2 components"),
        (function(mesh, ("P", 1), wavy), "2 components"),
        (function(square(3), ("P", 1, (2,)), lambda x: x[:2]), "another mesh"),
        ((np.nan, 0), "NaN"),
    ]:
        with pytest.raises(InputError, match=words):
            mover.step(0.1, displacement=displacement)
    with pytest.raises(InputError, match="periodic partners"):
        MeshMover(mesh, periodic=[(1, 0)]).step(0.1, displacement=upward(2, lambda x: x[0] * x[1]))
    with pytest.raises(InputError, match="published"):
        MeshMover(mesh, schedule=PublishedSchedule()).step(0.1, displacement=(0, 1))
    assert mover.step(0.1, displacement=(0, 0)) and not mover.moved
    assert np.array_equal(vertices(mesh), first)


@pytest.mark.parametrize("height", [1.001, 0.6])
def test_a_boundary_that_the_user_moved_is_taken_over(height):
    mesh = square(8)
    first, mover = vertices(mesh), MeshMover(mesh)
    reference = mover.reference_coordinates
    mesh.geometry.x[mesh.geometry.x[:, 1] == 1, 1] = height
    assert mover.move().converged and volume(mesh) == pytest.approx(height, abs=1e-13)
    np.testing.assert_allclose(vertices(mesh), first * [1, height], atol=2e-3)
    assert np.array_equal(mover.reference_coordinates, reference)


def test_the_wall_of_a_round_tank_slides_along_its_axis():
    mesh = dolfinx.mesh.create_unit_cube(COMM, 8, 2, 5)
    x, facet_tags = mesh.geometry.x, sides(mesh)
    x[:, :2] = (1 + x[:, 1:2]) * np.column_stack([np.sin(x[:, 0]), np.cos(x[:, 0])])
    first, mover = vertices(mesh), MeshMover(mesh, facet_tags=facet_tags)
    for _ in range(3):
        mover.step(0.1, displacement={TOP: (0, 0, -0.2)})
    on_wall = np.isclose(np.hypot(*first[:, :2].T), 2)
    moved = vertices(mesh)[on_wall]
    assert abs(np.hypot(*moved[:, :2].T) - 2).max() < 1e-4
    np.testing.assert_allclose(moved[:, 2], 0.4 * first[on_wall, 2], atol=0.04)


def test_a_wave_passes_through_periodic_sides():
    mesh = square(8)
    first, mover = vertices(mesh), MeshMover(mesh, facet_tags=sides(mesh), periodic=[(1, 0)])
    for _ in range(3):
        mover.step(
            0.1, displacement={TOP: upward(2, lambda x: 0.05 * np.sin(2 * np.pi * x[0] + 1))}
        )
    left, right = (vertices(mesh)[first[:, 0] == side] for side in (0, 1))
    np.testing.assert_allclose(np.sort(right, 0) - np.sort(left, 0), [[1, 0]] * 9, atol=1e-12)


@pytest.mark.parametrize("metric", [None, HessianMetric(wavy)])
def test_a_state_repeats_the_steps_of_a_moving_domain(metric):
    first, second = (
        MeshMover(mesh, metric, facet_tags=sides(mesh)) for mesh in (square(6), square(6))
    )
    rise = {TOP: upward(2, lambda x: 0.05 * swell(x))}
    first.step(0.1, displacement=rise), first.step(0.1, displacement=rise)
    second.set_state(first.get_state())
    for displacement in (None, rise, rise, None):
        assert first.step(0.1, displacement=displacement) and second.step(
            0.1, displacement=displacement
        )
    np.testing.assert_allclose(vertices(first.mesh), vertices(second.mesh), atol=1e-11)


def test_a_constant_state_is_kept_on_a_moving_domain():
    mesh, hole = ring()
    mover = MeshMover(mesh, facet_tags=hole)
    u, old = (function(mesh, ("P", 1), lambda x: 2 + 0 * x[0]) for _ in "ab")
    new, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    F = mover.time_derivative(v, new, old) * ufl.dx
    F -= new * ufl.dot(mover.swept_velocity(), ufl.FacetNormal(mesh)) * v * ufl.ds
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        *ufl.system(F), u=u, petsc_options_prefix="kept_", petsc_options=options
    )
    for _ in range(3):
        old.x.array[:] = u.x.array
        mover.step(0.1, displacement={1: lambda x: 0.1 * x[:2] + [[0.05], [0]]})
        problem.solve()
    np.testing.assert_allclose(u.x.array, 2, atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("rule", ["fixed", "slide"])
@pytest.mark.parametrize("metric", [None, HessianMetric(wavy)])
def test_nothing_drifts_in_twenty_periods(rule, metric):
    mesh, ends = square(8), []
    mover = MeshMover(mesh, metric, facet_tags=sides(mesh), boundary={TOP: rule})
    mover.move()
    for _ in range(20):
        for rise in np.diff(0.3 * np.sin(np.linspace(0, 2 * np.pi, 9))):
            mover.step(
                0.1, displacement={TOP: upward(2, lambda x, r=rise: r * np.cos(np.pi * x[0]))}
            )
        ends.append(vertices(mesh))
    assert np.linalg.norm(ends[-1] - ends[0], axis=1).max() < 0.1 / 8


@pytest.mark.long
def test_a_turning_ellipse_keeps_better_cells_than_elasticity_does():
    case = dataclasses.replace(CASES["turning ellipse"], most=3.0)
    elastic = functools.partial(Extension, kind="elastic", is_incremental=True)
    ours, theirs = (follow(case, make, COMM, size=2.5, steps=20) for make in (Tracemesh, elastic))
    assert ours.amounts[-1] == 3 and ours.worst[-1] > 1.5 * theirs.worst[-1]


def test_a_lid_that_drags_its_corners_aside_leaves_the_walls_straight():
    mesh = square(8)
    first, mover = vertices(mesh), MeshMover(mesh, facet_tags=sides(mesh))
    for way in [0.1, -0.1] * 3:
        mover.step(0.1, displacement={TOP: (way, way)})
    assert abs(vertices(mesh) - first)[first[:, 0] % 1 == 0, 0].max() < 1e-12
    assert volume(mesh) == pytest.approx(1, abs=1e-12)


def test_the_velocity_can_be_followed_and_outlasts_a_look_within_the_step():
    mesh = square(4)
    mover, wall = MeshMover(mesh), function(mesh, ("P", 1, (2,)), lambda x: 0 * x[:2])
    mover.follow({wall: mover.velocity})
    mover.step(0.1, displacement=lambda x: 0.1 * x[:2])
    velocity = mover.velocity.x.array.copy()
    with mover.at(0.5):
        assert mover.quality().q_geo == pytest.approx(1, abs=1e-3)
        with pytest.raises(InputError, match="leave the block"):
            mover.step(0.1)
    assert np.array_equal(mover.velocity.x.array, velocity) and COMM.allreduce(velocity.any())
    np.testing.assert_allclose(wall.x.array, velocity, atol=1e-14)


@pytest.mark.parametrize("family", ["RT", "N1curl"])
def test_conserve_keeps_the_integral_of_a_flux_as_the_domain_grows(family):
    mesh = square(6)
    u = function(mesh, (family, 1), lambda x: (1 + x[0] + wavy(x), 1 + x[1] ** 2))
    before = [integral(each * ufl.dx) for each in u]
    mover = MeshMover(mesh, facet_tags=sides(mesh))
    mover.move(displacement={TOP: (0, 0.3)}, carry=[u], conserve=True)
    assert [integral(each * ufl.dx) for each in u] == pytest.approx(before, rel=1e-9)
