"""A metric on a moving domain builds on the mesh that keeps its shapes."""

import dolfinx
import numpy as np
import pytest
from deforming.metric import Pair, every_pair

from support import COMM, all_on_the_last_rank, function, square, tags, vertices
from tracemesh import HessianMetric, MeshMover, PrescribedMetric
from tracemesh.cases.accuracy import interpolation_error


def lid(mesh):
    last = mesh.topology.dim - 1
    return tags(mesh, last, lambda x: np.isclose(x[last], 1))


def wavy(x):
    return np.tanh(25 * (x[1] - 0.55 - 0.15 * np.sin(2 * np.pi * x[0])))


def swell(rise):
    return {1: lambda x: (0, rise * np.sin(np.pi * x[0]))}


def gains(pair):
    return pair.errors(COMM, adapts=False) / pair.errors(COMM, adapts=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "pair", [Pair("turning disk", "front"), Pair("towed disk", "ring")], ids=str
)
def test_a_metric_gains_at_first_and_never_does_harm(pair):
    found = gains(pair)
    assert found[len(found) // 4] > 1.5 and found.min() > 1 / 1.1


@pytest.mark.slow
@pytest.mark.parametrize("pair", every_pair(), ids=str)
def test_no_pair_of_the_study_is_much_worse(pair):
    assert gains(pair).min() > 0.8


@pytest.mark.parametrize("more", [{}, {"partitioner": all_on_the_last_rank}])
def test_a_constant_metric_asks_for_the_mesh_that_has_none(more):
    found = []
    for metric in (None, PrescribedMetric(1.0)):
        mesh = dolfinx.mesh.create_unit_square(COMM, 8, 8, **more)
        mover = MeshMover(mesh, metric, facet_tags=lid(mesh))
        for _ in range(5):
            assert mover.step(0.1, displacement=swell(-0.1))
        found.append(vertices(mesh))
    np.testing.assert_allclose(*found, atol=0.02 / 8)


@pytest.mark.parametrize("degrees", [30, 90])
def test_thin_cells_adapt_as_well_after_they_were_turned(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[c, -s], [s, c]])

    def field(x):
        along, across = turn.T @ x[:2]
        return np.tanh(8 * (along - 1.5 + 3 * across))

    def error(is_made_turned):
        mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [3, 0.2]], [16, 16])
        if is_made_turned:
            mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn.T
        turning = None if is_made_turned else lambda x: turn @ x[:2] - x[:2]
        assert MeshMover(mesh, HessianMetric(field)).move(displacement=turning).gain > 5
        return interpolation_error(mesh, field)

    assert error(False) == pytest.approx(error(True), rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("rule", ["fixed", "slide"])
@pytest.mark.parametrize("is_unknown", [False, True])
def test_a_period_brings_the_mesh_back_to_where_it_began(rule, is_unknown):
    mesh = square(16)
    u = function(mesh, ("P", 1), wavy)
    metric = HessianMetric(u if is_unknown else wavy)
    mover = MeshMover(mesh, metric, facet_tags=lid(mesh), boundary={1: rule})
    mover.move(initial={u: wavy})
    mover.follow({u: wavy})
    first = vertices(mesh)
    for rise in np.diff(0.3 * np.sin(np.linspace(0, 2 * np.pi, 33))):
        assert mover.step(0.1, displacement=swell(rise))
    assert np.linalg.norm(vertices(mesh) - first, axis=1).max() < 0.5 / 16


def test_a_state_of_format_2_finds_its_base():
    first, second = (
        MeshMover(mesh, HessianMetric(wavy), facet_tags=lid(mesh))
        for mesh in (square(8), square(8))
    )
    first.move(displacement=swell(0.3))
    state = first.get_state()
    second.set_state({key: state[key] for key in ("x", "start", "dt", "shift", "tether", "shape")})
    np.testing.assert_allclose(second.get_state()["base"], state["base"], atol=0.02 / 8)
    assert COMM.allreduce(abs(state["base"] - state["x"]).max(initial=0), max) > 0.05


@pytest.mark.parametrize("unit", [3e8, 1e-9])
@pytest.mark.parametrize("adapts", [False, True])
def test_the_unit_of_length_does_not_matter(unit, adapts):
    def moved(size):
        mesh = square(6)
        facet_tags = lid(mesh)
        mesh.geometry.x[:] *= size
        metric = HessianMetric(lambda x: wavy(x / size)) if adapts else None
        mover = MeshMover(mesh, metric, facet_tags=facet_tags)
        for _ in range(3):
            mover.step(0.1, displacement={1: lambda x: (0, 0.1 * size * np.cos(2 * x[0] / size))})
        return vertices(mesh) / size

    np.testing.assert_allclose(moved(unit), moved(1), atol=1e-9)
