"""Curved boundaries, interfaces, tags and pins."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial import Delaunay

from support import (
    COMM,
    annulus_arrays,
    ball_arrays,
    box,
    from_arrays,
    front,
    integral,
    signed_volumes,
    square,
    tags,
    vertices,
    volume,
)
from tracemesh import HessianMetric, InputError, MeshMover, PublishedSchedule
from tracemesh.cases.accuracy import interpolation_error


def sphere(radius):
    return lambda x: np.linalg.norm(x, axis=0) - radius


def annulus_sides(mesh, radii):
    """The mover's arguments for the true shapes of some of an annulus's polygons."""

    def label(x):  # a facet's midpoint lies a little inside its circle
        gaps = np.array(radii)[:, None] - np.hypot(x[0], x[1])
        return np.arange(1, len(radii) + 1) @ ((gaps > 0) & (gaps < 0.01))

    surfaces = {tag: sphere(radius) for tag, radius in enumerate(radii, 1)}
    return {"facet_tags": tags(mesh, 1, label), "surfaces": surfaces}


def region_volumes(mesh, cell_tags):
    return np.array(
        [integral(1 * ufl.dx(i, domain=mesh, subdomain_data=cell_tags)) for i in (1, 2)]
    )


@pytest.mark.long
@pytest.mark.parametrize(("known", "reach", "accuracy"), [(True, 0.1, 1e-10), (False, 0.02, 1e-5)])
def test_two_hundred_steps_round_a_curved_boundary(known, reach, accuracy):
    points, cells = annulus_arrays()
    mesh, angle, travel = from_arrays(points, cells), 0.0, 0.0
    regions = tags(mesh, 2, lambda x: 1 + (np.hypot(x[0], x[1]) > 0.7))
    before, signs = region_volumes(mesh, regions), np.sign(signed_volumes(mesh))

    def turning(x):
        return np.tanh(15 * (np.cos(angle) * x[0] + np.sin(angle) * x[1] - 0.1))

    shapes = annulus_sides(mesh, [0.4, 0.7, 1]) if known else {}
    mover = MeshMover(mesh, HessianMetric(turning), cell_tags=regions, **shapes)
    for _ in range(200):
        angle += 2 * np.pi / 200
        assert mover.step(1.0)
        travel = max(travel, abs(vertices(mesh) - points)[-48:].max())
    assert travel > reach and np.all(signed_volumes(mesh) * signs > 0)
    radii = np.linalg.norm(vertices(mesh), axis=1).reshape(9, 48)[::4]
    assert abs(radii.T - [0.4, 0.7, 1]).max() < accuracy
    np.testing.assert_allclose(region_volumes(mesh, regions), before, rtol=0.005)


@pytest.mark.parametrize(
    ("known", "tolerance", "reach"),
    [(False, 0.005, 0.005), (True, 1e-3, 0.005), (True, 0.02, 0.05)],
)
def test_vertices_slide_on_a_curved_surface(known, tolerance, reach):
    points, cells = ball_arrays()
    mesh = from_arrays(points, cells)

    def slab(x):
        return np.tanh(6 * (x[0] + 0.5 * x[2] - 0.2))

    before, size = interpolation_error(mesh, slab), volume(mesh)
    mesh.topology.create_connectivity(2, 3)
    skin = dolfinx.mesh.meshtags(mesh, 2, dolfinx.mesh.exterior_facet_indices(mesh.topology), 1)
    shape = {"facet_tags": skin, "surfaces": {1: sphere(1)}} if known else {}
    mover = MeshMover(mesh, HessianMetric(slab), volume_tolerance=tolerance, **shape)
    assert mover.move().converged
    outer = vertices(mesh)[-300:]
    # The first facets lie up to 1e-2 inside the sphere.
    assert abs(sphere(1)(outer.T)).max() < (1e-10 if known else 3e-4)
    assert abs(outer - points[-300:]).max() > reach
    assert volume(mesh) == pytest.approx(size, tolerance)
    assert interpolation_error(mesh, slab) < 0.9 * before


@pytest.mark.parametrize(("radii", "reach"), [([0.4, 1], 0.05), ([], 0.02)])
def test_curved_sliding_does_not_depend_on_the_ranks(radii, reach):
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        mesh = from_arrays(*annulus_arrays(), comm)
        shapes = annulus_sides(mesh, radii) if radii else {}
        mover = MeshMover(mesh, HessianMetric(front), petsc_options={"pc_type": "lu"}, **shapes)
        mover.move(tolerance=0, max_epochs=4)
        results.append(vertices(mesh))
    assert abs(results[0] - annulus_arrays()[0])[-48:].max() > reach
    np.testing.assert_allclose(*results, atol=1e-8)


def test_the_feature_angle_decides_what_is_a_corner():
    points, cells = annulus_arrays(around=18)  # the sides turn by 20 degrees
    for angle, slides in ((15, False), (25, True)):
        mesh = from_arrays(points, cells)
        MeshMover(
            mesh, HessianMetric(front), feature_angle=angle, volume_tolerance=0.1, response_time=1.5
        ).step(1)
        assert (abs(vertices(mesh) - points)[-18:].max() > 1e-12) == slides


@pytest.mark.parametrize("dim", [2, 3])
def test_flat_interfaces_keep_their_shape(dim):
    mesh = box(dim)
    regions = tags(mesh, dim, lambda x: 1 + ((x[0] > 0.4) & (x[1] > 0.2)))
    first, before = vertices(mesh), region_volumes(mesh, regions)
    MeshMover(mesh, HessianMetric(front), cell_tags=regions).move()
    np.testing.assert_allclose(region_volumes(mesh, regions), before, rtol=1e-12)
    shift = (vertices(mesh) - first)[np.isclose(first[:, 0], 0.4) & (first[:, 1] > 0.3)]
    assert abs(shift[:, 0]).max() < 1e-14 and abs(shift[:, 1]).max() > 0.01


def test_facet_tags():
    """The left side has two tags, the right is fixed, and a line ends inside."""
    mesh = square(10)

    def label(x):
        line = np.isclose(x[0], 0.5) & (x[1] < 0.8)
        return np.isclose(x[0], 0) * (1 + (x[1] > 0.3)) + 3 * np.isclose(x[0], 1) + 4 * line

    marks, first = tags(mesh, 1, label), vertices(mesh)
    MeshMover(mesh, HessianMetric(front), facet_tags=marks, boundary={3: "fixed"}).move()
    shift, (x, y) = abs(vertices(mesh) - first), first.T.round(9)
    assert shift[(x == 1) | ((x == 0) & (y == 0.3)) | ((x == 0.5) & (y == 0.8))].max() == 0
    for side in (x == 0, (x == 0.5) & (y < 0.8)):
        assert shift[side, 0].max() < 1e-14 and shift[side, 1].max() > 0.01
    with pytest.raises(InputError, match=r"no tag 9: its tags are \[1, 2, 3, 4\]"):
        MeshMover(mesh, HessianMetric(front), facet_tags=marks, boundary={9: "fixed"})


@pytest.mark.parametrize("how", ["predicate", "facet tag", "cell tag", "boundary"])
def test_pins(how):
    mesh = square(10)
    side = tags(mesh, 1, lambda x: 5 * np.isclose(x[0], 0))
    strip = tags(mesh, 2, lambda x: 1 + (x[0] > 0.1))
    arguments = {
        "predicate": {"pinned": lambda x: x[0] < 0.01},
        "facet tag": {"pinned": 5, "facet_tags": side},
        "cell tag": {"pinned": (strip, 1)},
        "boundary": {"boundary": "fixed"},
    }[how]
    first = vertices(mesh)
    MeshMover(mesh, HessianMetric(front), **arguments).move()
    shift = abs(vertices(mesh) - first)
    assert shift[first[:, 0] == 0].max() == 0 and shift.max() > 0.05


def test_a_changed_domain_is_refused_by_the_published_schedule():
    mover = MeshMover(mesh := square(4), HessianMetric(front), schedule=PublishedSchedule())
    mesh.geometry.x[:] *= 2
    with pytest.raises(InputError, match="new MeshMover"):
        mover.move()


@pytest.mark.long
def test_a_small_hole_in_a_large_region_keeps_its_shape():
    points, cells = annulus_arrays(40, 16)
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    mesh = from_arrays(points / radii * 0.03 ** ((1 - radii) / 0.6), cells)
    hole = ufl.ds(mesh, subdomain_data=tags(mesh, 1, lambda x: np.hypot(x[0], x[1]) < 0.03))(1)
    before, start = integral(1 * hole), vertices(mesh)[:40]
    MeshMover(mesh, HessianMetric(lambda x: np.tanh(100 * (x[0] - 0.025)))).move()
    assert abs(vertices(mesh)[:40] - start).max() > 2e-4
    assert integral(1 * hole) == pytest.approx(before, rel=0.005)


def test_every_vertex_within_a_straight_interface_slides():
    """Now the cell on its one side has the lower number, and now that on the other."""
    points = np.indices((17, 17)).reshape(2, -1).T / 16
    is_loose = (points % 1 > 0).all(axis=1) & (points[:, 0] != 0.5)
    points[is_loose] += np.random.default_rng(0).uniform(-0.015, 0.015, (is_loose.sum(), 2))
    mesh = from_arrays(points, Delaunay(points).simplices)
    metric = HessianMetric(lambda x: np.tanh(20 * (x[1] - 0.25 - 0.3 * x[0])))
    MeshMover(mesh, metric, cell_tags=tags(mesh, 2, lambda x: 1 + (x[0] > 0.5))).move()
    shifts = (vertices(mesh) - points)[(points[:, 0] == 0.5) & (points[:, 1] % 1 > 0)]
    assert abs(shifts[:, 0]).max() < 1e-14 and abs(shifts[:, 1]).min() > 1e-4
