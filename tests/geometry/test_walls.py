"""Curved walls keep their accuracy, with and without their true shapes."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from harm import walls

from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    cube,
    from_arrays,
    front,
    square,
    tags,
    vertices,
    volume,
)
from tracemesh import HessianMetric, InputError, MeshMover
from tracemesh.cases.accuracy import interpolation_error


def across(x):
    return np.tanh(30 * (x[0] - 0.1))


def circle(x):
    return np.hypot(x[0], x[1]) - 1


def gain(mesh, formula, **arguments):
    before = interpolation_error(mesh, formula)
    report = MeshMover(mesh, HessianMetric(formula), **arguments).move()
    assert report.converged, report.reason
    return before / interpolation_error(mesh, formula)


def rim(mesh):
    return tags(mesh, 1, lambda x: circle(x) > -0.01)


def polygon_area(points):
    (x, y), (next_x, next_y) = points.T, np.roll(points, -1, 0).T
    return np.sum(x * next_y - y * next_x) / 2


@pytest.mark.parametrize("axes", [(1, 1), (1, 0.5)])
def test_the_area_that_a_wall_misses_does_not_grow(axes):
    points, cells = annulus_arrays(64, 12)
    mesh = from_arrays(points * axes, cells)
    assert gain(mesh, across) > 1.5
    for radius, side in ((0.4, slice(64)), (1, slice(-64, None))):
        first, last = points[side], vertices(mesh)[side] / axes
        missed = [np.pi * radius**2 - polygon_area(each) for each in (first, last)]
        assert missed[1] < 1.02 * missed[0] and abs(last - first).max() > 0.005
        # A chord lies 1.2e-3 of the radius inside.
        assert abs(np.linalg.norm(last, axis=1) / radius - 1).max() < 5e-5


def thin_arc(aspect, comm=COMM):
    """A sector with a boundary layer, and the arguments that give its exact geometry."""
    mesh = dolfinx.mesh.create_unit_square(comm, 40, 30)
    sides = tags(mesh, 1, lambda x: np.isclose(x[1], 0) + 2 * np.isclose(x[1], 1))
    x, heights = mesh.geometry.x, np.r_[0, np.geomspace(1 / (40 * aspect), 1, 30)]
    radius = 1 + heights[np.rint(30 * x[:, 1]).astype(int)]
    x[:, :2] = np.c_[radius * np.sin(x[:, 0] - 0.5), radius * np.cos(x[:, 0] - 0.5)]
    return mesh, {"facet_tags": sides, "surfaces": {1: circle, 2: lambda x: circle(x) - 1}}


@pytest.mark.long
@pytest.mark.parametrize("aspect", [25, 250, 1000])
@pytest.mark.parametrize("known", [False, True])
def test_thin_cells_on_an_arc_settle(aspect, known):
    mesh, shapes = thin_arc(aspect)
    assert gain(mesh, across, **shapes if known else {}) > (15 if known else 3)


def test_a_curved_boundary_layer_takes_full_steps_on_any_partition():
    """Sliding leaves reference vertices dozens of layers outside the ξ mesh."""
    results = []
    for comm in (MPI.COMM_SELF, COMM):
        mesh, shapes = thin_arc(250, comm)
        mover = MeshMover(mesh, HessianMetric(across), petsc_options={"pc_type": "lu"}, **shapes)
        assert mover.move(tolerance=0, max_epochs=4).gain > 10
        results.append(vertices(mesh))
    np.testing.assert_allclose(*results, atol=1e-8)


def test_a_flat_side_slides_freely_beside_a_curve_and_a_shallow_corner_stays():
    """The floor is flat up to 0.6, and then rises as a parabola. The roof has a ridge of 11°."""
    mesh = square(20)
    x, flat = mesh.geometry.x, vertices(mesh).round(9)
    floor, roof = np.maximum(x[:, 0] - 0.6, 0) ** 2, 1 - 0.1 * abs(x[:, 0] - 0.5)
    x[:, 1] = floor + x[:, 1] * (roof - floor)
    first, size = vertices(mesh), volume(mesh)
    assert gain(mesh, lambda x: np.tanh(30 * (x[0] - 0.3))) > 4
    last = vertices(mesh)
    on_flat, on_roof = (flat[:, 1] == 0) & (flat[:, 0] <= 0.6), flat[:, 1] == 1
    assert abs(last[on_flat, 1]).max() < 1e-14 and abs(last - first)[on_flat].max() > 0.1
    np.testing.assert_allclose(last[on_roof, 1], 1 - 0.1 * abs(last[on_roof, 0] - 0.5), atol=1e-14)
    assert abs(last - first)[on_roof & (flat[:, 0] == 0.5)].max() == 0
    assert volume(mesh) == pytest.approx(size, 1e-5)


def test_a_flat_side_with_rounded_coordinates_still_slides_freely():
    turn, gains = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]), []
    for digits in (16, 6):
        mesh = square(20)
        mesh.geometry.x[:, :2] = (mesh.geometry.x[:, :2] @ turn).round(digits)
        gains.append(gain(mesh, lambda x: across(turn @ x[:2] - 0.3)))
    assert gains[1] > 0.95 * gains[0] > 10


@pytest.mark.parametrize("known", [False, True])
def test_vertices_slide_along_a_pipe_and_its_ends_stay_flat(known):
    """A sector of a thick pipe. Sliding along its axis costs the wall nothing."""
    mesh = cube(8)
    sides = tags(mesh, 2, lambda x: np.isclose(x[1], 0) + 2 * np.isclose(x[1], 1))
    x, flat = mesh.geometry.x, vertices(mesh).round(9)
    x[:, :2] = np.c_[np.sin(x[:, 0]), np.cos(x[:, 0])] * (1 + x[:, 1:2])
    first = vertices(mesh)
    shapes = {"facet_tags": sides, "surfaces": {1: circle, 2: lambda x: circle(x) - 1}}
    assert (
        gain(mesh, lambda x: np.tanh(10 * (x[2] - 0.4 - 0.1 * x[0])), **shapes if known else {}) > 2
    )
    last, inner, ends = vertices(mesh), flat[:, 1] == 0, flat[:, 2] % 1 == 0
    assert abs(circle(last[inner].T)).max() < (1e-10 if known else 3e-4)
    assert abs(last - first)[inner, 2].max() > 0.1 and abs(last - first)[ends, 2].max() < 1e-12


@pytest.mark.parametrize("form", ["callable", "ufl", "ufl with a constant", "on one rank"])
def test_a_true_shape_frees_its_own_side_alone(form):
    points, cells = annulus_arrays(64, 12)
    placing = {"partitioner": all_on_the_last_rank} if form == "on one rank" else {}
    mesh = from_arrays(points, cells, **placing)
    x, one = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 1.0)
    shape = {"ufl": ufl.dot(x, x) - 1, "ufl with a constant": ufl.sqrt(x**2) - one}.get(
        form, circle
    )
    assert gain(mesh, across, facet_tags=rim(mesh), surfaces={1: shape}) > 2
    shifts = np.linalg.norm(vertices(mesh) - points, axis=1)
    assert abs(circle(vertices(mesh)[-64:].T)).max() < 1e-12
    assert shifts[-64:].max() > 0.15 and shifts[:64].max() < 0.03


def test_a_refined_polygon_is_put_on_its_true_shape():
    coarse = from_arrays(*annulus_arrays(24, 6))
    coarse.topology.create_entities(1)
    mesh = dolfinx.mesh.refine(coarse)[0]
    outer = circle(vertices(mesh).T) > -0.02
    sides = tags(mesh, 1, lambda x: circle(x) > -0.02)
    assert gain(mesh, across, facet_tags=sides, surfaces={1: circle}) > 1.5
    assert outer.sum() == 48 and abs(circle(vertices(mesh)[outer].T)).max() < 1e-12


def test_bad_surfaces_are_refused():
    mesh = from_arrays(*annulus_arrays())
    first, sides = vertices(mesh), rim(mesh)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    for surfaces, words in [
        ([circle], "must map facet tags"),
        ({1: 3.0}, "must map facet tags"),
        ({"rim": circle}, "must map facet tags"),
        ({2: circle}, "no tag 2"),
        ({1: lambda x: circle(x) + 0.1}, "is not zero"),
        ({1: lambda x: 0 * x[0]}, "does not change sign"),
        ({1: lambda x: circle(x) ** 2}, "does not change sign"),
        ({1: lambda x: abs(circle(x))}, "does not change sign"),
        ({1: lambda x: np.sqrt(-1 - x[0] ** 2)}, "is not zero"),
        ({1: lambda x: np.isclose(circle(x), 0)}, "real numbers"),
        ({1: lambda x: x}, "shape"),
        ({1: u}, "coordinates alone"),
        ({1: ufl.SpatialCoordinate(mesh)}, "scalar"),
    ]:
        with pytest.raises(InputError, match=words):
            MeshMover(mesh, HessianMetric(front), facet_tags=sides, surfaces=surfaces)
    with pytest.raises(InputError, match="no facet_tags"):
        MeshMover(mesh, HessianMetric(front), surfaces={1: circle})
    assert np.array_equal(vertices(mesh), first)


def test_a_state_with_curved_walls_repeats_the_steps():
    first, second = (MeshMover(from_arrays(*annulus_arrays()), HessianMetric(across)) for _ in "ab")
    first.step(1)
    second.set_state(first.get_state())
    assert all(mover.step(1) for _ in range(3) for mover in (first, second))
    np.testing.assert_allclose(vertices(first.mesh), vertices(second.mesh), atol=1e-12)


def test_a_state_of_format_1_with_vertices_on_the_first_facets_opens():
    mesh = from_arrays(*annulus_arrays())
    mover = MeshMover(mesh, HessianMetric(across))
    x, angle = mover.reference_coordinates, 2 * np.pi / 48
    ahead = x @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    x += (ahead - x) * 0.4 * (1 + np.sin(3 * np.arctan2(x[:, 1:], x[:, :1])))
    mover.set_state({"x": x, "start": x, "shift": 0 * x, "dt": 0.1, "tether": 0.02})
    assert np.array_equal(mesh.geometry.x[:, :2], x)
    assert all(mover.step(0.1) for _ in range(3)) and mover.moved
    with pytest.raises(InputError, match="another domain"):
        mover.set_state({"x": 1.02 * x, "start": x, "shift": 0 * x, "dt": 0.1, "tether": 0.02})


def test_a_state_of_format_1_with_a_vertex_off_a_shallow_corner_opens():
    def under_the_roof(x):
        return np.column_stack([x[:, 0], x[:, 1] * (1 - 0.1 * abs(x[:, 0] - 0.5))])

    mesh = square(12)
    flat = mesh.geometry.x[:, :2].copy()
    mesh.geometry.x[:, :2] = under_the_roof(flat)
    mover = MeshMover(mesh, HessianMetric(across))
    x = under_the_roof(flat - [0.12, 0] * np.sin(np.pi * flat[:, :1]))
    mover.set_state({"x": x, "start": x, "shift": 0 * x, "dt": 0.1, "tether": 0.0})
    assert np.array_equal(mesh.geometry.x[:, :2], x)
    assert all(mover.step(0.1) for _ in range(5)) and COMM.allreduce(
        np.any(mesh.geometry.x[:, :2] != x)
    )


@pytest.mark.parametrize(("program", "facets"), [(walls.Cylinder, 38), (walls.Plate, 128)])
def test_forces_and_stresses_at_a_hole_get_no_worse(program, facets):
    mesh = program.mesh(COMM, facets, 0)
    first = vertices(mesh)
    for before, after in walls.errors(program, mesh, true_shape=False).values():
        assert abs(after) <= 1.001 * abs(before) < 0.02
    # The cylinder's error is that of its polygon, which no move can lower.
    assert np.array_equal(vertices(mesh), first) or program is walls.Plate


@pytest.mark.long
def test_the_true_shape_of_the_cylinder_lowers_the_drag_error():
    mesh = walls.Cylinder.mesh(COMM, 38, 0)
    before, after = walls.errors(walls.Cylinder, mesh, true_shape=True)["drag"]
    assert 0 < after / before < 0.9


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_moving_lowers_the_drag_error_on_second_order_cells(cell):
    mesh = walls.Cylinder.curved_mesh(COMM, cell)
    before, after = walls.errors(walls.Cylinder, mesh, true_shape=False)["drag"]
    assert abs(before) < 5e-3  # straight cells give ten times that
    assert abs(after) < 0.6 * abs(before)
