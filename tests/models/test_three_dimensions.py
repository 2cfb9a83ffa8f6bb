"""Two-phase flow on tetrahedra, and its Krylov solvers."""

import dataclasses

import dolfinx
import numpy as np
import pytest

from motions import advance
from support import COMM, cube, function, square
from tracemesh.models.adaptivity import Adaptivity, MetricSettings
from tracemesh.models.contour import measure_contour
from tracemesh.models.fluids import Fluids
from tracemesh.models.two_phase import TwoPhase
from tracemesh.studies import two_phase_checks as checks
from tracemesh.studies.workspace import Workspace

FLUIDS = Fluids("y - 0.5 - 0.1*cos(pi*x)", (1, 3), (0.01, 0.02), epsilon=0.07, mobility=1e-3)
UPRIGHT = dataclasses.replace(FLUIDS, interface="z - 0.5 - 0.1*cos(pi*x)")
KRYLOV = {"phase_pc_type": "fieldsplit", "flow_pc_type": "fieldsplit"}


def solved(mesh, petsc, kind="hessian", steps=4):
    fluids = FLUIDS if mesh.topology.dim == 2 else UPRIGHT
    model = TwoPhase(mesh, fluids, Adaptivity(MetricSettings(kind), petsc=petsc))
    model.start()
    row = advance(model, steps, 0.1 * steps)
    iterations = [solver.linear.iterations / solver.linear.solves for solver in model.solvers]
    model.close()
    return row, np.array(iterations)


def test_contour_of_a_sphere():
    mesh = cube(8)
    phi = function(mesh, ("P", 2), lambda x: ((x.T - [0.5, 0.5, 0.4]) ** 2).sum(axis=1) - 0.09)
    carried = function(mesh, ("P", 2), lambda x: 2 * x[0])
    expected = {"low": 0.1, "high": 0.7, "length": 0.36 * np.pi, "area": 0.036 * np.pi}
    expected |= {"centre": 0.4, "carried": 1}
    assert measure_contour(phi, carried.x.array) == pytest.approx(expected, 0.015)


@pytest.mark.long
def test_an_extruded_case_matches_the_plane_one():
    depth = 0.1
    slab = dolfinx.mesh.create_box(COMM, [np.zeros(3), np.array([1, depth, 1])], [8, 1, 8])
    plane = solved(dolfinx.mesh.create_unit_square(COMM, 8, 8), {}, steps=8)[0]
    extruded = solved(slab, {}, steps=8)[0]
    assert plane["spike_y"] < 0.37  # from 0.4
    for tip in ("spike", "bubble"):
        assert extruded[f"{tip}_z"] == pytest.approx(plane[f"{tip}_y"], abs=0.002)
    assert extruded["kinetic_energy"] / depth == pytest.approx(plane["kinetic_energy"], 0.02)


@pytest.mark.every_case
@pytest.mark.parametrize("build, n", [(square, 6), (cube, 3)])
def test_the_krylov_solvers_agree_with_the_direct_ones(build, n):
    direct, once = solved(build(n), {"pc_type": "lu"})
    krylov, iterations = solved(build(n), {"pc_type": "lu"} | KRYLOV)
    assert np.all(once == 1) and np.all((1 < iterations) & (iterations < 15))
    assert krylov == pytest.approx(direct, rel=2e-3, abs=1e-6)


@pytest.mark.serial
def test_the_iterations_grow_by_at_most_half_at_eight_times_the_cells():
    coarse, fine = (solved(cube(n), KRYLOV, steps=2)[1] for n in (4, 8))
    assert np.all(fine < 1.5 * coarse)


@pytest.mark.serial
def test_growth_rate_of_a_small_mode(folder):
    settings = checks.RIPPLE_3D | {"mesh.n": 5, "time.dt": 0.1}
    summary = Workspace(folder, COMM, False).run("ripple", "rayleigh-taylor-3d", settings)
    ours, theory = checks.growth_rates(summary)
    assert ours == pytest.approx(theory, 0.03)


@pytest.mark.serial
def test_a_drop_at_rest_has_laplaces_pressure(folder):
    space = Workspace(folder, COMM, False)
    summary = space.run(
        "drop", "rayleigh-taylor-3d", checks.DROP | {"mesh.n": 6, "fluids.epsilon": 0.06}
    )
    ours, theory = checks.pressure_jumps(summary, space.path("drop"))
    assert ours == pytest.approx(theory, 0.03) and summary["history"][-1]["kinetic_energy"] < 1e-8
