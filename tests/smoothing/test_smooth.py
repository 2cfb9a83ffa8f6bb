"""tracemesh.smooth, judged by measures that are computed here or by DOLFINx."""

from dataclasses import replace

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from harm.holes import rectangle_with_hole
from harm.meshes import bend, lattice

import tracemesh
from cells import DIMS, KINDS, shuffled
from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    from_arrays,
    function,
    integral,
    tags,
    vertices,
    volume,
)
from tracemesh import InputError, SolveError

STRAIGHT = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
#: The least angle between the facets of a cell, in the lattice before it is shaken.
LATTICE_ANGLE = {"triangle": 45, "quadrilateral": 90, "tetrahedron": 45, "hexahedron": 90}


def grid(cell, degree=1, n=None):
    """The unit box, and the spacing of its nodes."""
    dim = DIMS[cell]
    n = n or (20, 12, 5)[dim - 1] // min(degree, 2)
    return shuffled(lattice(cell, *[n] * dim)).raised(degree), 1 / (n * degree)


def shaken(layout, reach, *, rim=False):
    """With its inner nodes displaced at random; with ``rim``, all, but along the boundary."""
    is_inner = abs(layout.points - 0.5) < 0.499
    if not rim:
        is_inner &= is_inner.all(axis=1, keepdims=True)
    noise = np.random.default_rng(1).uniform(-reach, reach, layout.points.shape)
    return replace(layout, points=layout.points + is_inner * noise)


def determinants(layout, points):
    """The Jacobian determinant of each cell at a fine lattice, for any coordinates of the nodes."""
    dim = points.shape[1]
    cell = basix.CellType[layout.cell or ("triangle", "tetrahedron")[dim - 2]]
    element = basix.create_element(
        basix.ElementFamily.P, cell, layout.degree, basix.LagrangeVariant.equispaced
    )
    samples = basix.create_lattice(cell, 5, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, samples)[1:, :, :, 0]
    return np.linalg.det(np.einsum("cna,bqn->cqab", points[layout.cells], slopes))


def ratios(layout, mesh):
    """Those of a mesh over those of the valid layout that it came from."""
    return determinants(layout, vertices(mesh)) / determinants(layout, layout.points)


@pytest.mark.parametrize("shake", [0.2, 1.5], ids=["poor", "tangled"])
@pytest.mark.parametrize("cell, degree", [("triangle", 1), ("tetrahedron", 1), *KINDS])
def test_a_shaken_grid_is_restored(cell, degree, shake):
    layout, spacing = grid(cell, degree)
    mesh = shaken(layout, shake * spacing).build(COMM)
    inverted = (ratios(layout, mesh) < 0).any(axis=1).sum()
    report = tracemesh.smooth(mesh)
    assert report.before.inverted >= inverted and (inverted or shake < 1)
    assert report.after.inverted == 0 and ratios(layout, mesh).min() > 0.2
    assert volume(mesh) == pytest.approx(1, abs=1e-12)
    if cell != "interval":
        assert report.after.min_angle > 0.8 * LATTICE_ANGLE[cell]
        assert abs(np.log(ratios(layout, mesh))).max() < np.log(1.6)  # it is still uniform
    tracemesh.MeshMover(mesh).close()


@pytest.mark.parametrize("cell", STRAIGHT)
def test_the_figures_of_a_sheared_lattice_and_that_a_good_one_stays(cell):
    layout, _ = grid(cell, n=3)
    mesh = layout.build(COMM)
    report = tracemesh.smooth(mesh)
    scaled = {"triangle": (2 / 3) ** 0.5, "tetrahedron": 3**-0.5}.get(cell, 1)
    for shapes in (report.before, report.after):
        assert (shapes.min_angle, shapes.max_angle) == pytest.approx((LATTICE_ANGLE[cell], 90))
        assert (shapes.min_scaled_jacobian, shapes.mean_scaled_jacobian) == pytest.approx(
            [scaled] * 2
        )
    assert vertices(mesh) == pytest.approx(layout.points, abs=1e-9)
    if cell in ("quadrilateral", "hexahedron"):
        layout.points[:, 0] += layout.points[:, 1] * 3**0.5
        sheared = tracemesh.smooth(layout.build(COMM)).before
        assert (sheared.min_angle, sheared.max_angle) == pytest.approx((30, 150))
        assert sheared.min_scaled_jacobian == pytest.approx(0.5)


@pytest.mark.parametrize("cell", STRAIGHT)
def test_noise_on_the_boundary_is_removed_unless_that_is_fixed(cell):
    layout, spacing = grid(cell)
    poor = shaken(layout, 0.2 * spacing, rim=True)
    on_boundary = (abs(layout.points - 0.5) > 0.499).any(axis=1)
    sliding, fixed = poor.build(COMM), poor.build(COMM)
    assert tracemesh.smooth(sliding).after.min_angle > 0.85 * LATTICE_ANGLE[cell]
    assert volume(sliding) == pytest.approx(1, abs=1e-12)
    tracemesh.smooth(fixed, boundary="fixed")
    assert (vertices(fixed) == poor.points)[on_boundary].all()


@pytest.mark.parametrize("cell", STRAIGHT)
def test_a_mesh_unfolds_from_a_point(cell):
    layout, _ = grid(cell)
    points = np.where((abs(layout.points - 0.5) < 0.499).all(axis=1)[:, None], 0.5, layout.points)
    mesh = replace(layout, points=points).build(COMM)
    u = function(mesh, ("P", 1), lambda x: x[0])
    assert tracemesh.smooth(mesh, carry=[u]).after.min_angle > 0.8 * LATTICE_ANGLE[cell]
    assert ratios(layout, mesh).min() > 0 and (abs(u.x.array - 0.5) < 0.501).all()


def layered(layout):
    """Graded toward the floor, where the cells have an aspect ratio of about 100."""
    points = layout.points.copy()
    points[:, -1] = np.expm1(7 * points[:, -1]) / np.expm1(7)
    return replace(layout, points=points)


@pytest.mark.parametrize("fault", ["none", "shaken", "flipped", "curved"])
@pytest.mark.parametrize("cell", STRAIGHT)
def test_a_boundary_layer_stays(cell, fault):
    dim = DIMS[cell]
    even = lattice(cell, *[(12, 4)[dim - 2]] * (dim - 1), 12)
    second_row = np.isclose(even.points[:, -1], 1 / 12)
    layout = layered(shaken(even, 0.2 / 12 if fault == "shaken" else 0))
    thickness = layout.points[second_row, -1].mean()
    if fault == "flipped":
        is_inner = (abs(even.points - 0.5) < 0.499).all(axis=1)
        layout.points[np.flatnonzero(second_row & is_inner)[::5], -1] *= -0.5
    if fault == "curved":
        layout = bend(layout, 1)
    mesh = layout.build(COMM)
    report = tracemesh.smooth(mesh)
    heights = layout.to_box(vertices(mesh).T)[-1, second_row]
    assert (report.before.inverted > 0) == (fault == "flipped") and report.after.inverted == 0
    assert 0.3 * thickness < heights.min() and heights.mean() < 1.4 * thickness
    assert report.after.min_scaled_jacobian >= report.before.min_scaled_jacobian


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_boxes_keep_a_mild_grading(cell):
    even = lattice(cell, *[(16, 8)[DIMS[cell] - 2]] * DIMS[cell])
    second_row = np.isclose(even.points[:, -1], np.unique(even.points[:, -1])[1])
    layout = shaken(even, 0.2 * even.points[second_row, -1].mean())
    layout.points[:, -1] = np.expm1(2.5 * layout.points[:, -1]) / np.expm1(2.5)
    thickness = layout.points[second_row, -1].mean()
    mesh = layout.build(COMM)
    tracemesh.smooth(mesh)
    assert vertices(mesh)[second_row, -1].mean() == pytest.approx(thickness, rel=0.25)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_thin_cells_bend_with_a_curved_boundary(cell):
    """Only the boundary's own edges are curved, and they bulge through several layers."""
    valid = bend(layered(lattice(cell, 6, 12)).raised(2), 1)
    corners = valid.cells[:, : 3 if cell == "triangle" else 4]
    straight = valid.points.copy()
    for number, edge in enumerate(basix.topology(basix.CellType[cell])[1]):
        straight[valid.cells[:, corners.shape[1] + number]] = straight[corners[:, edge]].mean(
            axis=1
        )
    heights = valid.to_box(valid.points.T)[-1]
    on_floor = abs(heights) < 1e-12
    mesh = replace(valid, points=np.where(on_floor[:, None], valid.points, straight)).build(COMM)
    assert ratios(valid, mesh).min() < 0
    tracemesh.smooth(mesh)
    after = valid.to_box(vertices(mesh).T)[-1]
    assert ratios(valid, mesh).min() > 0.3 and abs(after[on_floor]).max() < 1e-5
    assert after[heights < 0.004].max() < 0.006


def test_the_grading_round_a_hole_stays_and_a_displaced_hole_is_followed():
    layout = rectangle_with_hole([[0, 0], [1, 1]], np.array([0.5, 0.5]), 0.05, 24, 0.12, 0)
    on_hole = np.linalg.norm(layout.points - 0.5, axis=1) < 0.0501
    beside = on_hole[layout.cells].any(axis=1)
    for shift, least_angle, growth in ((0, 35, 1.3), (0.15, 18, 2)):
        mesh = replace(layout, points=layout.points + np.outer(on_hole, [shift, 0])).build(COMM)
        report = tracemesh.smooth(mesh)
        assert (report.before.inverted > 0) == (shift > 0) and report.after.min_angle > least_angle
        assert 1 / growth < ratios(layout, mesh)[beside].mean() < growth
        radii = np.linalg.norm(vertices(mesh)[on_hole] - [0.5 + shift, 0.5], axis=1)
        assert radii == pytest.approx(0.05, rel=1e-3)


@pytest.mark.parametrize("cell, degree", [("triangle", 1), ("triangle", 2), ("hexahedron", 1)])
def test_interfaces_pins_and_periodic_boundaries_are_respected(cell, degree):
    layout, spacing = grid(cell, degree, n=6)
    dim, points = DIMS[cell], layout.points
    on_interface = np.isclose(points[:, 1], 0.5)
    is_pinned = np.isclose(points, 1 / 3).all(axis=1)
    poor = shaken(layout, 0.2 * spacing, rim=True).points
    is_tangled = (abs(points - 0.5) < 0.499).all(axis=1) & ~on_interface & ~is_pinned
    poor[is_tangled] = shaken(layout, 1.2 * spacing).points[is_tangled]
    poor[on_interface, 1] = 0.5
    left, right = (np.flatnonzero(np.isclose(points[:, 0], side)) for side in (0, 1))
    left, right = (side[np.lexsort(points[side].round(9).T)] for side in (left, right))
    poor[right, 1:] = poor[left, 1:]

    mesh = layout.build(COMM)
    regions = tags(mesh, dim, lambda x: 1 + (x[1] > 0.5))
    mesh.geometry.x[:, :dim] = poor[mesh.geometry.input_global_indices]
    report = tracemesh.smooth(
        mesh,
        cell_tags=regions,
        pinned=lambda x: np.isclose(x[:dim].T, poor[is_pinned]).all(axis=1),
        periodic=[np.eye(dim)[0]],
    )
    after = vertices(mesh)
    assert report.before.inverted and ratios(layout, mesh).min() > 0.2
    assert integral(1 * ufl.dx(mesh, subdomain_data=regions)(1)) == pytest.approx(0.5, abs=1e-12)
    assert after[on_interface, 1] == pytest.approx(0.5, abs=1e-12)
    assert (after[is_pinned] == poor[is_pinned]).all()
    assert after[right, 1:] == pytest.approx(after[left, 1:], abs=1e-12)
    assert abs(after - poor)[left].max() > 0.05 * spacing < abs(after - poor)[on_interface].max()


def test_a_mesh_that_cannot_be_untangled_is_left_as_it_was():
    layout, _ = grid("triangle", n=8)
    fold = np.isclose(layout.points, 0.5).all(axis=1)
    layout.points[fold] += [0.2, 0.03]
    mesh = layout.build(COMM)
    u = function(mesh, ("P", 1), lambda x: x[0])
    values = u.x.array.copy()
    with pytest.raises(SolveError, match=r"2 cells remain inverted, for example at \(0\.[56]"):
        tracemesh.smooth(mesh, pinned=lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.3, carry=[u])
    assert (vertices(mesh) == layout.points).all() and (u.x.array == values).all()
    with pytest.raises(InputError, match=r"tangled.*tracemesh\.smooth"):
        tracemesh.MeshMover(mesh)


def test_a_corner_of_180_degrees_that_cannot_open_does_not_stop_the_rest():
    layout, spacing = grid("quadrilateral", n=8)
    poor = shaken(layout, 0.25 * spacing)
    poor.points[(abs(poor.points) < 1e-9).all(axis=1)] = spacing / 2
    report = tracemesh.smooth(poor.build(COMM), boundary="fixed")
    assert report.after.max_angle == pytest.approx(180, abs=1e-4)
    assert report.before.mean_scaled_jacobian < 0.93 and report.after.mean_scaled_jacobian > 0.96


@pytest.mark.parametrize("shake", [0.2, 1.2], ids=["poor", "tangled"])
@pytest.mark.parametrize("cell, degree", [*((cell, 1) for cell in STRAIGHT), ("triangle", 2)])
def test_functions_are_carried(cell, degree, shake):
    layout, spacing = grid(cell, degree)
    mesh = shaken(layout, shake * spacing).build(COMM)

    def linear(x):
        return 1 + x[0] + 2 * x[1] - x[2]

    def wave(x):
        return np.sin(3 * x[0] + 2 * x[1])

    fields = [(("P", degree), linear), (("P", 3), wave), (("DG", 0), linear)]
    carried, dragged = ([function(mesh, *field) for field in fields] for _ in range(2))
    tracemesh.smooth(mesh, carry=carried)
    gains = 1e6, 3, 0.5  # DG0 on a tangled mesh is noisy: it must only stay bounded
    for field, gain, *results in zip(fields, gains, carried, dragged, strict=True):
        gaps = [u - function(mesh, *field) for u in results]
        error, without_carry = (integral(gap**2 * ufl.dx) ** 0.5 for gap in gaps)
        assert gain * error < without_carry


def test_a_flux_is_carried_from_a_valid_mesh_alone():
    layout, spacing = grid("triangle")
    poor, tangled = (shaken(layout, shake * spacing).build(COMM) for shake in (0.2, 1.2))
    flux, refused = (function(mesh, ("RT", 1), lambda x: x[:2] + 1) for mesh in (poor, tangled))
    tracemesh.smooth(poor, carry=[flux])
    assert flux.x.array == pytest.approx(function(poor, ("RT", 1), lambda x: x[:2] + 1).x.array)
    with pytest.raises(InputError, match="only Lagrange and DG"):
        tracemesh.smooth(tangled, carry=[refused])


def test_separate_parts_of_either_orientation_and_ranks_without_cells():
    points, cells = annulus_arrays(24, 5)
    points = np.vstack([points, points * [-1, 1] + 3])
    layout = replace(
        lattice("triangle", 1, 1), points=points, cells=np.vstack([cells, cells + 120])
    )
    is_inner = np.tile((24 <= np.arange(120)) & (np.arange(120) < 96), 2)[:, None]
    poor = points + is_inner * np.random.default_rng(0).uniform(-0.2, 0.2, points.shape)
    results = []
    for comm, more in (
        (MPI.COMM_SELF, {}),
        (COMM, {}),
        (COMM, {"partitioner": all_on_the_last_rank}),
    ):
        mesh = from_arrays(poor, layout.cells, comm, **more)
        inverted = (ratios(layout, mesh) < 0).any(axis=1).sum()
        assert tracemesh.smooth(mesh).before.inverted == inverted > 0
        assert ratios(layout, mesh).min() > 0.3
        results.append(vertices(mesh))
    assert np.ptp(results, axis=0).max() < 1e-3


def test_a_mover_goes_on_after_its_mesh_was_smoothed():
    layout, spacing = grid("triangle")
    mesh = shaken(layout, 0.25 * spacing).build(COMM)
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(lambda x: np.tanh(20 * x[0] - 10)))
    tracemesh.smooth(mesh)
    assert mover.move().gain > 2 and ratios(layout, mesh).min() > 0


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"boundary": "free"}, "boundary"),
        ({"feature_angle": 100}, "feature_angle"),
        ({"volume_tolerance": 0}, "volume_tolerance"),
        ({"pinned": "left"}, "pinned"),
        ({"periodic": [(0.3, 0)]}, "periodic"),
        ({"carry": [1.0]}, "carry"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    with pytest.raises(InputError, match=words):
        tracemesh.smooth(mesh, **arguments)
