"""Walls stay what they were while a piston or a free surface travels along them."""

import dolfinx
import numpy as np
import pytest
from deforming.motions import by_gmsh

from support import COMM, tags, vertices, volume
from tracemesh import HessianMetric, MeshMover

SOLIDS = {
    "cylinder": lambda shapes: shapes.addCylinder(0, 0, 0, 0, 0, 1, 0.5),
    "half": lambda shapes: shapes.addCylinder(0, 0, 0, 0, 0, 1, 0.5, angle=np.pi),
    "pipe": lambda shapes: shapes.cut(
        [(3, shapes.addCylinder(0, 0, 0, 0, 0, 1, 0.5))],
        [(3, shapes.addCylinder(0, 0, 0, 0, 0, 1, 0.3))],
    ),
}
#: For each motion: how far it goes, and the displacement of the top for a part of that.
MOTIONS = {
    "down": (0.8, lambda part: (0, 0, -part)),
    "up": (0.8, lambda part: (0, 0, part)),
    "tilt": (0.9, lambda part: lambda x: (0, 0, part * x[0])),
}


def tank(solid, *, adapts):
    mesh = by_gmsh(COMM, 3, SOLIDS[solid], 0.16 if solid == "pipe" else 0.2).mesh
    metric = HessianMetric(lambda x: np.tanh(12 * (x[0] + x[2] / 2 - 0.2))) if adapts else None
    return MeshMover(mesh, metric, facet_tags=tags(mesh, 2, lambda x: np.isclose(x[2], 1)))


@pytest.mark.long
@pytest.mark.parametrize(
    "solid, adapts, motion",
    [
        *(("cylinder", False, motion) for motion in MOTIONS),
        ("half", False, "down"),
        ("pipe", True, "down"),
        ("pipe", True, "tilt"),
    ],
)
def test_the_top_goes_there_and_back_and_the_wall_stays_round(solid, adapts, motion):
    mover, (way, displacement) = tank(solid, adapts=adapts), MOTIONS[motion]
    on_wall = np.isclose(np.hypot(*vertices(mover.mesh)[:, :2].T), 0.5)
    mover.move()
    assert mover.moved == adapts
    first, size = vertices(mover.mesh), volume(mover.mesh)
    for part in np.repeat([way / 10, -way / 10], 10):
        mover.step(0.1, displacement={1: displacement(part)})
        radii = np.hypot(*vertices(mover.mesh)[on_wall, :2].T)
        assert abs(radii - 0.5).max() < (1e-2 if motion == "up" else 2e-3)
    assert volume(mover.mesh) == pytest.approx(size, rel=1e-3)
    assert np.linalg.norm(vertices(mover.mesh) - first, axis=1).mean() < 0.04  # a quarter cell


@pytest.mark.long
@pytest.mark.parametrize("width, remeshes", [(0.16, False), (0.16, True), (0.11, True)])
def test_no_vertex_of_an_irregular_wall_stands_in_the_way_of_the_piston(width, remeshes):
    mesh = by_gmsh(COMM, 3, SOLIDS["cylinder"], width).mesh
    mover = MeshMover(mesh, facet_tags=tags(mesh, 2, lambda x: np.isclose(x[2], 1)))
    size = volume(mesh)
    for step in range(1, 15):
        mover.step(0.1, displacement={1: (0, 0, -0.05)})
        if remeshes and step % 6 == 0:
            mover = MeshMover(mover.remesh())
    assert COMM.allreduce(vertices(mover.mesh)[:, 2].max(initial=0), max) < 0.3 + 1e-3
    assert volume(mover.mesh) == pytest.approx(0.3 * size, rel=0.01)


@pytest.mark.long
def test_a_state_repeats_the_stroke_of_a_tank_that_was_moved():
    first, second = (tank("cylinder", adapts=False) for _ in range(2))
    first.step(0.1, displacement=lambda x: (0.3 * x[2], 0, 0))
    for step in range(6):
        if step == 3:
            second.set_state(first.get_state())
        for mover in [first, second][: 1 + (step >= 3)]:
            mover.step(0.1, displacement={1: (-0.03, 0, -0.1)})
    x = vertices(first.mesh)
    np.testing.assert_allclose(x, vertices(second.mesh), atol=1e-10)
    assert np.hypot(x[:, 0] - 0.3 * x[:, 2], x[:, 1]).max() < 0.503


def test_round_off_does_not_change_where_a_point_meets_the_curved_boundary():
    """A point beside an edge is equally close to two facets."""
    facets = tank("cylinder", adapts=False)._state.domain.surfaces.curved_boundary._facets
    beside_edges = [0.7, 0.3, 0] @ facets.curves.entities.corners * [1.002, 1.002, 1]
    noise = 1e-14 * np.random.default_rng(0).standard_normal((8, *beside_edges.shape))
    feet = [facets._surface.project(beside_edges + each, facets.curves.pieces) for each in noise]
    assert COMM.allreduce(len(beside_edges)) > 100
    assert np.ptp(feet, axis=0).max(initial=0) < 1e-12


def test_the_cells_on_both_sides_of_a_travelling_interface_stay_even():
    mesh = dolfinx.mesh.create_unit_interval(COMM, 60)
    mover = MeshMover(mesh, facet_tags=tags(mesh, 0, lambda x: np.isclose(x[0], 0.1)))
    for _ in range(40):
        mover.step(0.1, displacement={1: 0.02})
    widths = np.diff(np.sort(vertices(mesh)[:, 0]))
    np.testing.assert_allclose(widths, np.repeat([0.9 / 6, 0.1 / 54], [6, 54]), rtol=0.05)
