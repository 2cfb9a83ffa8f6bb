"""Periodic sides that slide together."""

from mpi4py import MPI

import numpy as np
import pytest
from harm.meshes import lattice
from harm.pairs import least_jacobian

from cells import DIMS, block, error
from support import COMM, function, tags, vertices
from tracemesh import HessianMetric, InputError, MeshMover, PrescribedMetric, PublishedSchedule


def wave(time=0.0):
    """Fronts that are periodic in x, and cross the sides x = 0 and x = 1 aslant."""
    return lambda x: np.tanh(5 * np.sin(2 * np.pi * (x[0] + x[1] + x[2] - time)))


def mismatch(first, now, translation):
    """How far any pair of partners is from being a translation apart, and how far any has slid."""
    apart = abs(first[:, None] + translation - first).max(axis=2)
    sources, targets = np.nonzero(apart < 1e-9)
    assert len(sources)
    return abs(now[sources] + translation - now[targets]).max(), abs(now - first)[sources].max()


@pytest.mark.long
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_partners_agree_after_two_hundred_steps(cell):
    follow(cell, 200)


def test_partners_agree_after_a_few_steps():
    follow("quadrilateral", 10)


def follow(cell, steps):
    mesh = block(cell, n=32)
    first, u, fixed = (
        vertices(mesh),
        function(mesh, ("P", 1), wave()),
        error(mesh, wave(steps / 150)),
    )
    mover = MeshMover(mesh, HessianMetric(u), periodic=[(1, 0)])
    for step in range(steps):
        u.interpolate(wave(step / 150))
        assert mover.step(0.01)
    gap, slid = mismatch(first, vertices(mesh), [1, 0])
    assert gap <= 1e-12 and slid > 0.005
    assert error(mesh, wave(steps / 150)) < 0.8 * fixed and least_jacobian(mesh) > 0


@pytest.mark.parametrize(
    "cell, degree, schedule",
    [
        ("triangle", 1, PublishedSchedule(epochs=3)),
        ("triangle", 1, PublishedSchedule(epochs=2, view="x", tau=0.1)),
        ("quadrilateral", 3, None),
        ("tetrahedron", 1, None),
        ("hexahedron", 2, None),
    ],
)
def test_all_sides_of_a_box(cell, degree, schedule):
    mesh, sides = block(cell, degree), np.eye(DIMS[cell])
    first = vertices(mesh)
    metric = PrescribedMetric(
        lambda x: 2 + 1.8 * wave(0.1)(x) * np.cos(2 * np.pi * x[1]), smoothing=1
    )
    assert not MeshMover(mesh, metric, periodic=sides, schedule=schedule).move().stalled
    for translation in sides:
        gap, slid = mismatch(first, vertices(mesh), translation)
        assert gap <= 1e-12 and slid > 1e-3


def test_a_seam_is_like_the_middle_of_a_longer_mesh():
    """Two periods with a held line between them give the mesh of one, twice."""
    short, long = lattice("triangle", 24, 24), lattice("triangle", 48, 24)
    long.points[:, 0] *= 2
    meshes, options = [short.build(COMM), long.build(MPI.COMM_SELF)], {"pc_type": "lu"}
    middle = tags(meshes[1], 1, lambda x: np.isclose(x[0], 1))
    for mesh, period, held in zip(meshes, (1, 2), (None, middle), strict=True):
        more = {"periodic": [(period, 0)], "facet_tags": held, "petsc_options": options}
        MeshMover(mesh, HessianMetric(wave(0.1)), **more).move(max_epochs=4)
    one, two = map(vertices, meshes)
    same = abs(short.points[:, None] - long.points).max(axis=2).argmin(axis=1)
    assert abs(one - short.points).max() > 0.02
    np.testing.assert_allclose(one, two[same], atol=1e-6)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_the_metric_is_seen_across_the_seam(cell):
    def far_side(periodic):
        mesh = block(cell, n=20)
        metric = PrescribedMetric(lambda x: 1 + 50 * (abs(x[0] - 0.05) < 0.01))
        sizes = MeshMover(mesh, metric, periodic=periodic).metric_tensors()[:, 0, 0]
        return COMM.allreduce(sizes[np.isclose(mesh.geometry.x[:, 0], 0.95)].max(initial=0), max)

    assert far_side(None) == pytest.approx(1) and far_side(np.eye(DIMS[cell])[:1]) > 3


@pytest.mark.parametrize("degree", [1, 2])
def test_curved_periodic_sides_between_curved_walls(degree):
    layout = lattice("triangle", 16, 16).raised(degree)
    layout.points[:] += 0.04 * np.sin(2 * np.pi * layout.points[:, ::-1])
    mesh = layout.build(COMM)
    first = vertices(mesh)
    assert not MeshMover(mesh, HessianMetric(wave()), periodic=(1, 0)).move().stalled
    gap, slid = mismatch(first, vertices(mesh), [1, 0])
    assert gap <= 1e-12 and slid > 1e-4 and least_jacobian(mesh) > 0


def test_what_holds_one_partner_holds_the_other():
    mesh = block("quadrilateral")
    first, left = vertices(mesh), tags(mesh, 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.5))
    more = {"facet_tags": left, "boundary": {1: "fixed"}, "periodic": [(1, 0, 0)]}
    MeshMover(mesh, PrescribedMetric(lambda x: np.exp(4 * x[1])), **more).move()
    right = np.isclose(first[:, 0], 1)
    moves = abs(vertices(mesh) - first).max(axis=1)
    assert moves[right & (first[:, 1] < 0.51)].max() < 1e-15 < moves[right].max() - 0.01


@pytest.mark.parametrize(
    "periodic, words",
    [
        ([(0.5, 0)], "no boundary"),
        ([(0, 1)], "vertices differ"),
        ([(0, 0)], "not all zero"),
        ([(1, 0, 1)], "2 numbers"),
        ("x", "translations"),
        (True, "translations"),
    ],
)
def test_bad_translations_are_refused(periodic, words):
    layout = lattice("triangle", 6, 6)
    x, y = layout.points.T
    x += 0.1 * y * x * (1 - x)
    with pytest.raises(InputError, match=words):
        MeshMover(layout.build(COMM), PrescribedMetric(1), periodic=periodic)
