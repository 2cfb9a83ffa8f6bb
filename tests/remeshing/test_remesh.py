"""What `remesh` gives, and what it keeps."""

import dolfinx
import numpy as np
import pytest
from deforming.motions import MOTIONS, body
from deforming.remeshing import follow, long_tow
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from payoff import orders, steady

from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    box,
    count,
    cube,
    from_arrays,
    front,
    function,
    square,
    tags,
    vertices,
)
from tracemesh import (
    ArcLengthMetric,
    ErrorMetric,
    HessianMetric,
    InputError,
    MeshMover,
    PrescribedMetric,
    carry,
)
from tracemesh.cases.accuracy import interpolation_error


def corners(mesh, dim, entities=None):
    """The coordinates of some entities, or of all, each once and on every rank."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    chosen = owned if entities is None else np.intersect1d(entities, owned)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, chosen)
    return np.concatenate(COMM.allgather(mesh.geometry.x[nodes, : mesh.topology.dim]))


def sizes(simplices):
    edges = np.diff(simplices, axis=1)
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))


def tagged(mesh, marks, value):
    return corners(mesh, marks.dim, marks.find(value))


def among(points, others):
    return set(map(tuple, points)) <= set(map(tuple, others))


def ring(around, rings=5, **more):
    mesh = from_arrays(*annulus_arrays(around, rings), **more)
    return mesh, tags(
        mesh, 1, lambda x: 1 * (np.hypot(*x[:2]) > 0.96) + 2 * (np.hypot(*x[:2]) < 0.41)
    )


@pytest.mark.parametrize("cells", [None, 150, 3000])
@pytest.mark.parametrize(
    "metric",
    [None, HessianMetric(front), ArcLengthMetric(front) & ErrorMetric(lambda x: 1 + x[0])],
    ids=["none", "hessian", "intersection"],
)
def test_the_number_of_cells_is_met_and_the_old_mesh_goes_on(metric, cells):
    mesh = square(12)
    mover, first = MeshMover(mesh, metric), mesh.geometry.x.copy()
    new = mover.remesh(cells).mesh
    assert count(new) == pytest.approx(cells or count(mesh), rel=0.1)
    assert sizes(corners(new, 2)).sum() == pytest.approx(2, abs=1e-12)
    local = new.topology.index_map(2)
    assert local.size_local > count(new) / COMM.size / 2
    assert COMM.size == 1 or local.num_ghosts > 0  # as the old one has, for integrals over dS
    assert np.array_equal(mesh.geometry.x, first) and mover.move().converged


@pytest.mark.parametrize("dim, n, cells", [(2, 16, 307), (2, 16, 409), (2, 16, 573), (3, 4, 384)])
def test_a_count_between_two_regular_meshes_is_met(dim, n, cells):
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n) if dim == 2 else cube(n)
    assert count(MeshMover(mesh).remesh(cells).mesh) == pytest.approx(cells, rel=0.1)


def test_several_sets_of_pinned_vertices_and_wide_tags_come_back():
    mesh = square(8)
    pins = [tags(mesh, 0, lambda x, k=k: k * (abs(x[:2] - k / 4).max(0) < 1e-9)) for k in (1, 2)]
    left = tags(mesh, 2, lambda x: x[0] < 0.5).indices
    wide = dolfinx.mesh.meshtags(mesh, 2, left, np.full(len(left), -(2**40)))
    new = MeshMover(mesh, cell_tags=wide, pinned=pins).remesh(600)
    assert [tagged(new.mesh, new.ridge_tags, k).tolist() for k in (1, 2)] == [
        [[[0.25] * 2]],
        [[[0.5] * 2]],
    ]
    assert sizes(tagged(new.mesh, new.cell_tags, -(2**40))).sum() == pytest.approx(1)


@pytest.mark.parametrize("height", [1, 1e-4])
def test_the_error_falls_as_much_in_a_thin_domain(height):
    def field(x):
        return front(x / [[1], [height], [1]])

    first = mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [1, height]], [24, 24])
    for _ in range(2):
        mesh = MeshMover(mesh, HessianMetric(field)).remesh().mesh
    assert interpolation_error(first, field) > 8 * interpolation_error(mesh, field)


def test_a_prescribed_metric_gives_its_lengths_and_forgets_the_grading():
    mesh = square(16)
    mesh.geometry.x[:, 0] **= 2
    new = MeshMover(mesh, PrescribedMetric(np.diag([1.0, 25.0]))).remesh().mesh
    edges = corners(new, 1)
    spans, is_left = abs(edges[:, 1] - edges[:, 0]), edges[:, 0, 0] < 0.5
    assert spans[:, 0].mean() / spans[:, 1].mean() == pytest.approx(5, rel=0.25)
    assert is_left.mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("field", [None, lambda x: x[0]], ids=["no metric", "a flat field"])
def test_the_first_sizes_last_through_many_remeshes(field):
    def share_at_floor(mesh):
        return np.mean(corners(mesh, 2).mean(axis=1)[:, 1] < 0.05)

    first = mesh = square(14)
    mesh.geometry.x[:, 1] = np.expm1(4 * mesh.geometry.x[:, 1]) / np.expm1(4)
    for _ in range(6):
        mesh = MeshMover(mesh, field and HessianMetric(field)).remesh().mesh
    assert share_at_floor(mesh) == pytest.approx(share_at_floor(first), rel=0.15)
    assert count(mesh) == pytest.approx(count(first), rel=0.05)


@pytest.mark.every_case
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_groups_pins_and_fixed_sides_are_kept(dim):
    mesh, near = box(dim), np.isclose

    def of_facets(x):  # a fixed side, part of another, and a slit that ends inside a region
        inner = near(x[1], 0.4) & (x[0] > 0.6) & (x[0] < 0.8) & (x[2] < 0.6)
        return 7 * near(x[0], 1) + 8 * near(x[0], 0) * (x[1] < 0.6) + 90_000 * inner

    cell_tags, facet_tags = (
        tags(mesh, dim, lambda x: 5 * (x[0] < 0.4)),
        tags(mesh, dim - 1, of_facets),
    )
    cell_tags.name, points = (
        "materials",
        tags(mesh, 0, lambda x: 3 * near(x[0], 0.2) * near(x[1], 0.8)),
    )
    edges = tags(mesh, 1, lambda x: 4 * near(x[0], 0.6) * near(x[1], 0)) if dim == 3 else points
    groups = {"steel": PhysicalGroup(dim, 5)}
    old = MeshData(mesh, cell_tags, facet_tags, edges, points if dim == 3 else None, groups)
    new = MeshMover(
        old,
        HessianMetric(front),
        boundary={7: "fixed"},
        pinned=lambda x: near(x[1], 0.2) & near(x[0], 0.8),
    ).remesh(2 * count(mesh))

    assert new.physical_groups == groups and new.cell_tags.name == "materials"
    for before, after in zip(old[1:5], new[1:5], strict=True):
        values = np.unique(np.concatenate(COMM.allgather(before.values))) if before else []
        for value in values:
            was, now = tagged(mesh, before, value), tagged(new.mesh, after, value)
            assert sizes(now).sum() == pytest.approx(sizes(was).sum(), abs=1e-12)
            np.testing.assert_allclose(
                np.ptp(now, axis=(0, 1)), np.ptp(was, axis=(0, 1)), atol=1e-12
            )
    was, now = (tagged(each.mesh, each.facet_tags, 7) for each in (old, new))
    assert len(was) == len(now) and among(now.reshape(-1, dim), was.reshape(-1, dim))
    x = vertices(mesh)
    assert among(x[near(x[:, 1], 0.2) & near(x[:, 0], 0.8)], vertices(new.mesh))
    assert among(x[np.isin(x, [0, 1]).all(axis=1)], vertices(new.mesh))


def test_a_shallow_ridge_stays_sharp():
    """Its angle is far below that at which MMG would see one."""
    mesh = dolfinx.mesh.create_unit_cube(COMM, 4, 4, 2)
    x = mesh.geometry.x
    x[:, 2] *= 1 - 0.1 * abs(x[:, 0] - 0.5)
    new = MeshMover(mesh).remesh(800).mesh
    assert sizes(corners(new, 3)).sum() / 6 == pytest.approx(0.975, abs=1e-12)


@pytest.mark.parametrize("with_surfaces, gap", [(False, 2e-3), (True, 1e-12)])
def test_curved_sides_keep_their_shape_as_fronts_come_and_go(with_surfaces, gap):
    """MMG coarsens them where a front has left."""
    mesh, marks = ring(150)
    shapes = {1: lambda x: np.hypot(*x[:2]) - 1, 2: lambda x: np.hypot(*x[:2]) - 0.4}
    for angle in range(3):
        metric = HessianMetric(
            lambda x, a=angle: np.tanh(40 * (np.cos(a) * x[0] + np.sin(a) * x[1]))
        )
        data = MeshMover(
            mesh, metric, facet_tags=marks, surfaces=shapes if with_surfaces else None
        ).remesh()
        mesh, marks = data.mesh, data.facet_tags
    for tag, radius in [(1, 1), (2, 0.4)]:
        facets = tagged(mesh, marks, tag)
        assert abs(np.linalg.norm(facets, axis=2) / radius - 1).max() < gap
        assert sizes(facets).sum() == pytest.approx(2 * np.pi * radius, rel=0.005)


def test_a_true_shape_counts_until_its_side_is_displaced():
    mesh, marks = ring(24)
    shapes = {1: lambda x: np.hypot(*x[:2]) - 1, 2: lambda x: np.hypot(*x[:2]) - 0.4}
    mover = MeshMover(mesh, facet_tags=marks, surfaces=shapes)
    mover.step(1, displacement={2: (0.1, 0)})
    data = mover.remesh(2000)
    outer, inner = (tagged(data.mesh, data.facet_tags, tag) for tag in (1, 2))
    assert len(outer) > 48 and abs(np.linalg.norm(outer, axis=2) - 1).max() < 1e-12
    assert abs(np.linalg.norm(inner - [0.1, 0], axis=2) - 0.4).max() < 1e-3


def test_a_jump_stays_on_a_curved_interface():
    mesh = from_arrays(*annulus_arrays(24, 5))
    old = MeshData(
        mesh, tags(mesh, 2, lambda x: 1 + (np.hypot(*x[:2]) > 0.69)), None, None, None, {}
    )
    new = MeshMover(old, HessianMetric(lambda x: np.tanh(40 * (np.hypot(*x[:2]) - 0.7)))).remesh(
        1500
    )

    def by_material(data):
        u = function(data.mesh, ("DG", 1), lambda x: x[0])
        u.x.array[u.function_space.dofmap.list[data.cell_tags.find(2)]] += 10
        return u

    u, exact = function(new.mesh, ("DG", 1), lambda x: 0 * x[0]), by_material(new)
    carry({u: by_material(old)})
    np.testing.assert_allclose(u.x.array, exact.x.array, atol=1e-9)


def test_a_rank_without_cells_and_a_spare_coordinate():
    points, cells = annulus_arrays(30, 4)
    mesh = from_arrays(np.pad(points, [(0, 0), (0, 1)]), cells, partitioner=all_on_the_last_rank)
    old = function(mesh, ("DG", 1), lambda x: x[0])
    new = function(MeshMover(mesh).remesh(600).mesh, ("DG", 1), lambda x: 0 * x[0])
    carry({new: old})
    assert new.function_space.mesh.geometry.dim == 3
    np.testing.assert_allclose(
        new.x.array, new.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-12
    )


def test_needs_remesh_counts_the_domains_distortion_alone():
    mover = MeshMover(square(8), HessianMetric(front))
    assert mover.move().q_geo > 1.1 and not mover.needs_remesh
    mover.step(1, displacement=lambda x: x[:2])  # twice as large each way
    assert not mover.needs_remesh
    mover.step(1, displacement=lambda x: (x[0], 0 * x[0]))  # lengths of √2 and 1/√2 of the mean
    assert not mover.needs_remesh
    mover.step(1, displacement=lambda x: (x[0] / 2, 0 * x[0]))  # of √3 and 1/√3
    assert mover.needs_remesh
    mover.undo()
    assert not mover.needs_remesh


def test_tagged_edges_inside_a_region_are_refused():
    mesh = box(3)
    edges = tags(mesh, 1, lambda x: np.isclose(x[0], 0.4) & np.isclose(x[1], 0.4))
    with pytest.raises(InputError, match="tagged edges inside"):
        MeshMover(mesh, pinned=edges).remesh()


@pytest.mark.slow
@pytest.mark.parametrize(
    "motion, steps",
    [(body((0.22, 0.11), turn=6 * np.pi), 144), (MOTIONS["turning ball"], 24), (long_tow(), 100)],
    ids=["ellipse", "ball", "tow"],
)
def test_a_body_goes_on_and_on(motion, steps):
    outcome = follow(motion, COMM, steps)
    assert outcome.remeshes > 1 and outcome.greatest_error < 2
    assert abs(outcome.cells - 1) < 0.1 and abs(outcome.moving_area - 1) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, degree, counts, best",
    [
        (orders.CORNER, 2, [1000, 4000, 16000], 3 / 2),
        (orders.EDGE, 1, [12000, 36000, 108000], 2 / 3),
    ],
    ids=["corner", "edge"],
)
def test_the_order_at_a_singularity_is_the_best(program, degree, counts, best):
    assert orders.order(orders.remeshed(program, COMM, degree, counts)) > 0.9 * best


@pytest.mark.long
@pytest.mark.parametrize("n", [48, pytest.param(80, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["re-entrant corner", "peak", "several difficulties"])
def test_remeshing_beats_moving_at_singular_points(name, n):
    program = steady.ELLIPTIC[name]
    cells = count(program.mesh(COMM, n))
    *_, (_, solver) = steady.remeshings(program, COMM, 1, [cells // k for k in (8, 4, 2, 1, 1)])
    assert steady.moved(program, COMM, 1, n)[1] > 2 * solver.error()
