"""Time steps on a mesh that is adapted already keep that adaptation, and follow the field."""

from dataclasses import replace

import numpy as np
import pytest
from harm.meshes import MESHES
from payoff import transient
from payoff.evolutions import PROGRAMS
from payoff.refining import refined

from cells import block
from support import (
    COMM,
    all_on_the_last_rank,
    annulus_arrays,
    cube,
    from_arrays,
    function,
    read_again,
    signed_volumes,
    square,
    vertices,
)
from tracemesh import ArcLengthMetric, HessianMetric, InputError, MeshMover, PrescribedMetric
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.geometry.mesh import versions
from tracemesh.mover import reference


def front_at(place, steepness=30):
    return lambda x: np.tanh(steepness * (x[0] + 0.1 * np.sin(3 * x[1]) + 0.1 * x[2] - place))


def remeshed(mesh, metric, cells=None):
    for _ in range(2):
        mesh = MeshMover(mesh, metric).remesh(cells).mesh
    return mesh


def moved(mesh, metric, **more):
    MeshMover(mesh, metric, **more).move()
    return mesh


def refined_twice(mesh, metric):
    for _ in range(2):
        errors = MeshMover(mesh, metric).error_indicators().x.array
        owned = mesh.topology.index_map(2).size_local
        mesh = refined(mesh, errors[:owned] > 0.03 * COMM.allreduce(errors.max(), max))
    return mesh


def errors_behind(mover, u, fronts):
    """The error on the mesh of each step, which has seen the front of the step before."""
    errors = []
    for each in fronts:
        assert mover.step(1)
        u.interpolate(each)
        errors.append(interpolation_error(mover.mesh, each))
    return np.array(errors)


SOURCES = {
    "remesh": lambda metric: remeshed(square(16), metric),
    "a file of MMG's": lambda metric: read_again(remeshed(square(16), metric)),
    "a rank without cells": lambda metric: read_again(
        remeshed(square(16), metric), partitioner=all_on_the_last_rank
    ),
    "a moved file": lambda metric: read_again(moved(square(16), metric)),
    "refine": lambda metric: refined_twice(square(10), metric),
    "3D": lambda metric: remeshed(cube(6), metric, 2500),
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_adaptation_is_kept_and_follows_the_front(source):
    steepness = 15 if source == "3D" else 30
    fronts = [front_at(place, steepness) for place in [0.4] * 6 + [*np.linspace(0.4, 0.6, 50)]]
    mesh = SOURCES[source](HessianMetric(fronts[0]))
    first, unmoved = (interpolation_error(mesh, fronts[i]) for i in (0, -1))
    u = function(mesh, ("P", 1), lambda x: 0 * x[0])
    mover = MeshMover(mesh, HessianMetric(u))
    mover.step(1)  # the field is filled only later
    u.interpolate(fronts[0])
    errors = errors_behind(mover, u, fronts)
    assert errors[:6].max() < 1.01 * first
    assert errors.max() < min(1.7 * first, unmoved / 2)


def bump(x):
    return 1 + 400 * np.exp(-(((x[0] - 0.4) / 0.08) ** 2))


@pytest.mark.parametrize(
    "metric",
    [
        HessianMetric(front_at(0.4), degree=2, norm="H1"),
        HessianMetric(front_at(0.4)).limited(size_ratio=6, anisotropy=4),
        ArcLengthMetric(front_at(0.4)) & HessianMetric(front_at(0.7)),
        PrescribedMetric(bump),
    ],
    ids=["P2 in H1", "limited", "intersection", "prescribed"],
)
def test_a_mesh_that_was_made_for_the_metric_is_stationary(metric):
    mesh = remeshed(square(14), metric)
    mover, first = MeshMover(mesh, metric), mesh.geometry.x.copy()
    assert all(mover.step(1) for _ in range(5))
    assert np.array_equal(mesh.geometry.x, first) and not mover.moved


@pytest.mark.parametrize(
    "cell, degree, more",
    [
        ("interval", 1, {}),
        ("quadrilateral", 2, {}),
        ("hexahedron", 1, {}),
        ("triangle", 1, {"periodic": [(0, 1)]}),
    ],
)
def test_so_is_a_mesh_that_another_mover_has_left(cell, degree, more):
    metric = HessianMetric(lambda x: np.tanh(15 * (x[0] - 0.4)))
    mesh = moved(block(cell, degree, n=8 if cell == "hexahedron" else None), metric, **more)
    mover, first = MeshMover(mesh, metric, **more), mesh.geometry.x.copy()
    assert all(mover.step(1) for _ in range(5))
    assert np.array_equal(mesh.geometry.x, first)


def test_a_move_before_the_first_step_does_not_decide_whether_the_input_was_adapted():
    adapted = read_again(moved(square(16), HessianMetric(front_at(0.4))))
    graded = MESHES["graded"](2, np.random.default_rng(1), np.full(2, 0.5)).build(COMM)
    for mesh, is_adapted in ((adapted, True), (graded, False)):
        u = function(mesh, ("P", 1), front_at(0.4))
        mover = MeshMover(mesh, HessianMetric(u))
        for _ in range(2):
            mover.move(initial={u: front_at(0.4)})
        first = interpolation_error(mesh, front_at(0.4))
        assert errors_behind(mover, u, [front_at(0.4)] * 5).max() < 1.1 * first
        assert ("unadapted" in mover.get_state()) == is_adapted


def test_a_stalled_solve_gives_no_reference_mesh(monkeypatch):
    monkeypatch.setitem(reference.NEWTON, "snes_max_it", 0)
    mover = MeshMover(
        remeshed(square(12), HessianMetric(front_at(0.4))), HessianMetric(front_at(0.4))
    )
    assert mover.step(1) and "unadapted" not in mover.get_state()


def graded_ring():
    points, cells = annulus_arrays(48, 16, inner=0.25)
    radii = np.hypot(*points.T)[:, None]
    return from_arrays(
        points / radii * (0.25 + 0.75 * np.expm1(5 * (radii - 0.25)) / np.expm1(3.75)), cells
    )


def at_the_hole(mesh):
    """The mean area of the cells that touch it."""
    touch = (np.hypot(*mesh.geometry.x.T[:2]) < 0.2503)[versions.cell_nodes(mesh)].any(axis=1)
    owned = mesh.topology.index_map(2).size_local
    return np.concatenate(COMM.allgather(abs(signed_volumes(mesh))[:owned][touch[:owned]])).mean()


def test_a_mesh_that_was_graded_for_other_reasons_is_adapted_on_top_of_that():
    mesh, field = graded_ring(), lambda x: np.tanh(20 * (x[0] - 0.55))
    u = function(mesh, ("P", 1), field)
    first, area = interpolation_error(mesh, field), at_the_hole(mesh)
    mover = MeshMover(mesh, HessianMetric(u))
    errors = errors_behind(mover, u, [field] * 40)
    assert "unadapted" not in mover.get_state()
    assert errors[-1] < first / 2 and at_the_hole(mesh) < 1.5 * area


def test_a_curved_boundary_keeps_its_grading_after_the_layer_that_explained_it_has_gone():
    def layer(width):
        return lambda x: np.exp((0.25 - np.hypot(x[0], x[1])) / width)

    mesh = remeshed(from_arrays(*annulus_arrays(48, 16, inner=0.25)), HessianMetric(layer(0.03)))
    u, area = function(mesh, ("P", 1), layer(0.03)), at_the_hole(mesh)
    mover = MeshMover(mesh, HessianMetric(u))
    errors_behind(mover, u, map(layer, np.geomspace(0.03, 1, 40)))
    assert "unadapted" in mover.get_state() and at_the_hole(mesh) < 2 * area
    assert np.hypot(*vertices(mesh).T).min() == pytest.approx(0.25, rel=1e-3)


def test_a_layer_stays_resolved_on_a_boundary_that_moves():
    def layer(lid):
        return lambda x: np.exp(40 * (x[1] - lid(x)))

    mesh = remeshed(square(14), HessianMetric(layer(lambda x: 1)))
    u = function(mesh, ("P", 1), layer(lambda x: 1))
    mover = MeshMover(mesh, HessianMetric(u))
    first = mover.error_estimate()
    for tilt in np.linspace(0, 0.3, 16)[1:]:
        last = tilt - 0.02
        mover.step(
            1, displacement=lambda x, s=last: (0 * x[0], -0.02 * x[0] * x[1] / (1 - s * x[0]))
        )
        u.interpolate(layer(lambda x, s=tilt: 1 - s * x[0]))
        assert mover.error_estimate() < 1.3 * first
    assert "unadapted" in mover.get_state()


def test_undo_and_a_restart_keep_the_reference_mesh():
    fronts = [front_at(place) for place in np.linspace(0.4, 0.46, 12)]
    mesh = remeshed(square(12), HessianMetric(fronts[0]))
    u, first = function(mesh, ("P", 1), fronts[0]), mesh.geometry.x.copy()
    mover = MeshMover(mesh, HessianMetric(u))
    mover.step(1)
    mover.undo()
    assert "unadapted" not in mover.get_state()
    errors_behind(mover, u, fronts[:6])
    state, values = mover.get_state(), u.x.array.copy()
    errors_behind(mover, u, fronts[6:])
    end = mesh.geometry.x.copy()

    mesh.geometry.x[:], u.x.array[:] = first, values
    mover = MeshMover(mesh, HessianMetric(u))
    with pytest.raises(InputError, match="lacks some"):
        mover.set_state({key: value for key, value in state.items() if key != "densities"})
    mover.set_state([state])
    errors_behind(mover, u, fronts[6:])
    np.testing.assert_allclose(mesh.geometry.x, end, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("is_remapped", [False, True], ids=["ALE", "remap"])
@pytest.mark.parametrize("name", ["porous medium, 2D", "one peak fades, another appears"])
def test_remeshing_adds_to_the_gain_of_moving(name, is_remapped):
    program = replace(PROGRAMS[name], is_remapped=is_remapped)
    alone, both = (transient.run(program, COMM, how) for how in ("moved", "both"))
    assert both.remeshes > 1 and both.cells < 1.05 and alone.error > 1.6 * both.error
