"""Intervals, quadrilaterals, hexahedra, and geometry of degree 2 and 3."""

from dataclasses import replace

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from harm.meshes import Layout, lattice
from harm.pairs import Pair, least_jacobian, other_pairs, run

from cells import DIMS, KINDS, block, error, slanted
from support import COMM, from_arrays, front, function, integral, tags, vertices, volume
from tracemesh import (
    ArcLengthMetric,
    EigenMetric,
    HessianMetric,
    InputError,
    MeshMover,
    PrescribedMetric,
    PublishedSchedule,
)
from tracemesh.cases.case import load
from tracemesh.geometry.mesh.jacobians import determinants, measure_cells
from tracemesh.geometry.mesh.reference import ReferenceCell
from tracemesh.io.expression import parse

DIRECT = {"pc_type": "lu"}


@pytest.mark.parametrize("cell, degree", KINDS)
def test_a_move_gains_what_it_says_and_inverts_nothing(cell, degree):
    mesh = block(cell, degree, curvature=1, n=(30, 20, 9)[DIMS[cell] - 1])
    formula, first, size = slanted(mesh), mesh.geometry.x.copy(), volume(mesh)
    before, mover = error(mesh, formula), MeshMover(mesh, HessianMetric(formula))
    report = mover.move()
    assert report.converged and report.gain > (3, 2, 1.1)[DIMS[cell] - 1]
    assert before / error(mesh, formula) == pytest.approx(report.gain, rel=0.15)
    assert least_jacobian(mesh, first) > 0
    assert volume(mesh) == pytest.approx(size, rel=5e-3 if degree == 1 else 1e-4)

    cells = mesh.topology.index_map(DIMS[cell]).size_local
    assert mover.quality().cells.shape == (cells, 3) and mover.compression().shape == (cells, 2)
    assert mover.metric_tensors().shape == (len(first), DIMS[cell], DIMS[cell])
    assert np.array_equal(mover.reference_coordinates, first[:, : DIMS[cell]])
    indicators = mover.error_indicators()
    total = COMM.allreduce(np.sum(indicators.x.array[:cells] ** 2))
    assert total**0.5 == pytest.approx(before / report.gain, rel=0.15)


@pytest.mark.parametrize("cell, degree", KINDS[:1] + KINDS[2:4] + KINDS[5:7] + KINDS[-1:])
def test_the_mesh_does_not_depend_on_the_ranks(cell, degree):
    meshes = [block(cell, degree, comm, curvature=1) for comm in (COMM, MPI.COMM_SELF)]
    for mesh in meshes:
        u = function(mesh, ("P", 1), slanted(mesh))
        MeshMover(mesh, HessianMetric(u), petsc_options=DIRECT).move()
    np.testing.assert_allclose(*map(vertices, meshes), atol=1e-5)


@pytest.mark.parametrize("cell, degree", [("interval", 1), ("quadrilateral", 2), ("hexahedron", 1)])
def test_ranks_without_cells(cell, degree):
    def on_the_last_rank(comm, ranks, kinds, cells):
        count = sum(map(len, cells)) // 2 ** DIMS[cell]
        return dolfinx.graph.adjacencylist(np.full((count, 1), ranks - 1, np.int32))._cpp_object

    layout = lattice(cell, *[6] * DIMS[cell]).raised(degree)
    mesh = layout.build(COMM, partitioner=on_the_last_rank)
    carried = [function(mesh, ("P", 2), slanted(mesh))]
    if cell != "interval":
        carried.append(function(mesh, ("RT", 1), lambda x: x[: DIMS[cell]]))
    sides = np.eye(DIMS[cell])[:1]
    mover = MeshMover(mesh, PrescribedMetric(lambda x: 1 + 9 * x[0] + 9 * x[1]), periodic=sides)
    assert mover.move(carry=carried, conserve="bounded").converged and mover.moved
    assert mover.step(0.1) and least_jacobian(mesh) > 0


@pytest.mark.long
@pytest.mark.parametrize("name, bound", [("sine", 8.5e-4), ("cross", 3.2e-4)])
def test_the_papers_functions_on_quadrilaterals(name, bound):
    mesh = lattice("quadrilateral", 80, 80).build(COMM)
    formula = parse(load(name, [])["function"].expression)
    MeshMover(mesh, HessianMetric(formula)).move()
    assert error(mesh, formula) <= bound and least_jacobian(mesh) > 0


@pytest.mark.parametrize(
    "cell, n, formula, gain",
    [("hexahedron", 16, front, 4), ("interval", 60, lambda x: np.tanh(50 * (x[0] - 0.4)), 10)],
)
@pytest.mark.long
def test_a_front_in_hexahedra_and_on_intervals(cell, n, formula, gain):
    mesh = lattice(cell, *[n] * DIMS[cell]).build(COMM)
    before = error(mesh, formula)
    MeshMover(mesh, HessianMetric(formula)).move()
    assert before / error(mesh, formula) >= gain


@pytest.mark.parametrize("cell, degree", [("interval", 1), ("quadrilateral", 2)])
@pytest.mark.parametrize("how", [ArcLengthMetric, EigenMetric, "published"])
@pytest.mark.long
def test_every_metric_and_schedule(cell, degree, how):
    mesh = block(cell, degree)
    formula, schedule = slanted(mesh), PublishedSchedule(epochs=3) if how == "published" else None
    metric = (HessianMetric if schedule else how)(formula).limited(size_ratio=20)
    before = error(mesh, formula)
    assert not MeshMover(mesh, metric, schedule=schedule).move().stalled
    assert error(mesh, formula) < before / 1.3 and least_jacobian(mesh) > 0


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.long
def test_nodes_slide_on_the_curved_surface_and_flat_sides_stay_flat(cell, known):
    mesh, last = block(cell, 2, curvature=1), DIMS[cell] - 1

    def radius(x):
        return np.hypot(x[0], x[last])

    def angle(x):
        return np.arctan2(x[0], x[last])

    first = mesh.geometry.x.T.copy()
    inner, end = np.isclose(radius(first), 1), np.isclose(angle(first), 0.5)
    more = {}
    if known:
        facets = tags(mesh, last, lambda x: radius(x) < 1.001)
        more = {"facet_tags": facets, "surfaces": {1: lambda x: radius(x) - 1}}
    MeshMover(mesh, PrescribedMetric(lambda x: np.exp(3 * x[0] + x[1])), **more).move()
    x, turn = mesh.geometry.x.T, 1 / (10 if last == 1 else 5)
    assert COMM.allreduce(abs(angle(x) - angle(first))[inner].max(initial=0), max) > turn / 2
    # A parabola through three points of a circle misses it by the angle's fourth power over 512.
    assert abs(radius(x) - 1)[inner].max(initial=0) <= (1e-10 if known else 1.01 * turn**4 / 512)
    assert abs(angle(x) - 0.5)[end].max(initial=0) < 1e-12


def test_straight_cells_of_a_higher_degree_stay_straight():
    meshes = [lattice("triangle", 8, 8).raised(degree).build(COMM) for degree in (1, 3)]
    for mesh in meshes:
        MeshMover(mesh, PrescribedMetric(lambda x: 1.1 + front(x)), petsc_options=DIRECT).move()
    assert least_jacobian(meshes[1]) == pytest.approx(1)
    assert error(meshes[1], front) == pytest.approx(error(meshes[0], front), rel=1e-6)


def test_fixed_sides_and_curved_interfaces():
    mesh = block("quadrilateral", 2, curvature=1)
    regions = tags(mesh, 2, lambda x: 1 + (np.hypot(x[0], x[1]) > 1.5))
    first, inside = mesh.geometry.x.copy(), ufl.dx(mesh, subdomain_data=regions)(1)
    radii, area = np.hypot(first[:, 0], first[:, 1]), integral(1 * inside)
    MeshMover(mesh, HessianMetric(slanted(mesh)), boundary="fixed", cell_tags=regions).move()
    x, rim, interface = mesh.geometry.x, np.isclose(radii, 2), np.isclose(radii, 1.5)
    assert np.array_equal(x[rim], first[rim])
    assert COMM.allreduce(abs(x - first)[interface].max(initial=0), max) > 0.05
    np.testing.assert_allclose(np.hypot(x[interface, 0], x[interface, 1]), 1.5, atol=1e-6)
    assert integral(1 * inside) == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("cell, degree", [("triangle", 3), ("quadrilateral", 2)])
def test_time_steps_and_the_state_on_curved_cells(cell, degree):
    meshes = [block(cell, degree, curvature=1) for _ in "ab"]
    mesh, movers = meshes[0], [MeshMover(m, HessianMetric(slanted(m))) for m in meshes]
    movers[0].step(0.1)
    movers[1].set_state(movers[0].get_state())
    x = ufl.SpatialCoordinate(mesh)
    before = function(mesh, movers[0].velocity.ufl_element(), lambda x: x[:2])
    assert all(mover.step(0.1) for mover in movers)
    np.testing.assert_allclose(meshes[1].geometry.x, mesh.geometry.x, rtol=0, atol=1e-12)
    assert integral(movers[0].velocity ** 2 * ufl.dx) > 1e-3
    assert integral((x - before - 0.1 * movers[0].velocity) ** 2 * ufl.dx) < 1e-25


@pytest.mark.serial
@pytest.mark.parametrize("cell, degree", [*KINDS[1:], ("tetrahedron", 3), ("hexahedron", 3)])
def test_validity_agrees_with_dense_sampling(cell, degree):
    reference, random = (
        ReferenceCell(getattr(basix.CellType, cell), degree),
        np.random.default_rng(0),
    )
    nodes = reference.element.points
    shaken = (
        nodes
        + random.normal(size=(300, *nodes.shape)) * random.uniform(0, 0.5, (300, 1, 1)) / degree**2
    )
    dense = basix.create_lattice(reference.type, 16, basix.LatticeType.equispaced, True)
    values = determinants(reference, shaken, dense)
    least = (values / values.mean(axis=1, keepdims=True)).min(axis=1)
    valid = measure_cells(reference, shaken).margins > 0
    assert 10 < valid.sum() < 300
    assert least[valid].min() > 0 and least[~valid].max() < 0.02


@pytest.mark.serial
def test_a_hexahedron_that_is_inverted_only_between_its_corners_is_refused():
    reference, random = ReferenceCell(basix.CellType.hexahedron), np.random.default_rng(0)
    shaken = reference.corners + random.normal(0, 0.5, (20000, 8, 3))
    edges = basix.create_lattice(reference.type, 4, basix.LatticeType.equispaced, True)
    at_corners, elsewhere = (
        determinants(reference, shaken, p).min(axis=1) for p in (reference.corners, edges)
    )
    points = shaken[(at_corners > 0) & (elsewhere < -0.01)][0]
    mesh = Layout(points, np.arange(8)[None], cell="hexahedron").build(COMM)
    assert least_jacobian(mesh) < 0
    with pytest.raises(InputError, match="tangled"):
        MeshMover(mesh, PrescribedMetric(1))


@pytest.mark.parametrize("share, words", [(0.5, None), (0.7, "tangled")])
def test_a_flat_corner_stays_and_a_concave_one_is_refused(share, words):
    layout = lattice("quadrilateral", 8, 8)
    layout.points[np.isclose(layout.points, 0.25).all(axis=1)] += share / 8
    mesh = layout.build(COMM)
    if words:
        with pytest.raises(InputError, match=words):
            MeshMover(mesh, HessianMetric(front))
    else:
        assert MeshMover(mesh, HessianMetric(front)).move().gain > 1.2
        assert least_jacobian(mesh) > -1e-12


def test_thin_warped_layers_of_hexahedra_in_any_numbering():
    layout = lattice("hexahedron", 6, 6, 4)
    x, y, z = layout.points.T
    z[:] = np.array([0, 1e-4, 1e-3, 0.1, 0.5])[np.rint(4 * z).astype(int)] + 0.5 * x * y
    order = np.random.default_rng(0).permutation(len(x))
    mesh = replace(
        layout, points=layout.points[np.argsort(order)], cells=order[layout.cells]
    ).build(COMM)
    mover = MeshMover(mesh, PrescribedMetric(lambda x: np.exp(2 * x[0])))
    assert not mover.move().stalled and mover.moved and least_jacobian(mesh) > 0


def test_surface_meshes_and_high_degrees_are_refused_by_name():
    flat = lattice("quadrilateral", 2, 2)
    element = basix.ufl.element("P", "quadrilateral", 1, shape=(3,))
    mine = slice(None if COMM.rank == 0 else 0)
    points = np.column_stack([flat.points, flat.points[:, 0] ** 2])[mine]
    surface = dolfinx.mesh.create_mesh(COMM, flat.cells[mine].astype(np.int64), element, points)
    prisms = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, dolfinx.mesh.CellType.prism)
    for mesh, words in [
        (surface, "surface mesh"),
        (from_arrays(np.eye(4, 3), np.array([[0, 1, 2], [0, 1, 3]])), "surface mesh"),
        (prisms, "prism"),
        (flat.raised(4).build(COMM), "degree 4"),
    ]:
        with pytest.raises(InputError, match=words):
            MeshMover(mesh, PrescribedMetric(1))


def check(pairs):
    for pair in pairs:
        outcome = run(pair, COMM)
        assert outcome.gain > 0.98 and outcome.least_jacobian > 0, pair


@pytest.mark.long
def test_a_sample_of_the_study():
    check(
        [
            Pair(2, "unstructured_boxes", "ring", "P1", 0),
            Pair(2, "curved_simplices", "peak", "formula", 1),
        ]
    )


@pytest.mark.slow
def test_the_whole_study():
    check(other_pairs())
