"""Cahn-Hilliard with Navier-Stokes."""

import dataclasses

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from motions import Swaying, advance
from support import COMM, cube, function, integral, square
from tracemesh.models import walls
from tracemesh.models.adaptivity import Adaptivity, MetricSettings
from tracemesh.models.contour import measure_contour
from tracemesh.models.fluids import Fluids
from tracemesh.models.two_phase import TwoPhase
from tracemesh.studies import two_phase_checks as checks
from tracemesh.studies.workspace import Workspace
from tracemesh_forms import phase_field as forms

FLUIDS = Fluids("y - 0.5 - 0.1*cos(2*pi*x)", (1, 3), (0.01, 0.02), epsilon=0.04, mobility=1e-3)


def started(fluids, adaptivity, n=8, comm=COMM):
    model = TwoPhase(square(n, comm), fluids, adaptivity)
    model.start()
    return model


def manufactured_errors(n):
    """Errors in φ and u at t = 0.2, with the step in proportion to the cells."""
    fluids = dataclasses.replace(
        FLUIDS, epsilon=0.3, mobility=0.01, surface_tension=0.1, sides="no-slip", tolerance=1e-8
    )
    mesh = square(n)
    (x, y), clock = ufl.pi * ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.0)
    t = ufl.variable(clock)
    phi = 0.8 * ufl.cos(x) * ufl.cos(y) * ufl.cos(3 * t)
    stream = (ufl.sin(x) * ufl.sin(y)) ** 2 * ufl.sin(3 * t) / 5
    u, p = ufl.as_vector([stream.dx(1), -stream.dx(0)]), ufl.cos(x) * ufl.sin(t)
    mu = phi**3 - phi - 0.09 * ufl.div(ufl.grad(phi))
    rho, eta = 2 + phi, 0.015 + 0.005 * phi
    sources = (
        ufl.diff(phi, t) + ufl.div(phi * u) - 0.01 * ufl.div(ufl.grad(mu)),
        rho * (ufl.diff(u, t) + ufl.grad(u) * u + ufl.as_vector([0, 1]))
        + ufl.grad(p)
        - ufl.div(2 * eta * ufl.sym(ufl.grad(u)))
        - 3 * 0.1 / (8**0.5 * 0.3) * mu * ufl.grad(phi),
    )
    model = TwoPhase(mesh, fluids, Swaying(), sources)
    model.phi.interpolate(lambda x: 0.8 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    model.phase.now.x.array[model.phase_dofs[:, 0]] = model.phi.x.array
    dt = 0.2 / (2 * n)
    for step in range(2 * n):
        clock.value = (step + 1) * dt
        model.mover.step(dt)
        model.solve(step * dt, dt, afresh=False)
    got_phi, _, got_u, got_p = model.fields()
    assert abs(integral(got_p * ufl.dx)) < 1e-12
    assert integral((got_p - p) ** 2 * ufl.dx(degree=6)) < 0.1**2 * integral(p**2 * ufl.dx(mesh))
    return np.sqrt([integral(gap**2 * ufl.dx(degree=6)) for gap in (got_phi - phi, got_u - u)])


@pytest.mark.long
def test_convergence_to_a_manufactured_solution_on_a_moving_mesh():
    coarse, fine = manufactured_errors(6), manufactured_errors(12)
    assert np.all(coarse / fine > 3.5) and fine.max() < 2e-3


@pytest.mark.long
def test_a_flat_stable_layer_stays_at_rest():
    model = started(dataclasses.replace(FLUIDS, interface="0.5 - y"), Adaptivity(), 12)
    row = advance(model, 30, 0.6)
    assert row["kinetic_energy"] < 1e-8 and row["bubble_y"] - row["spike_y"] < 1e-3
    assert row["spike_y"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["hessian", "eigen", "none"])
def test_mass_is_kept_and_ranks_agree(kind):
    adaptivity, rows = Adaptivity(MetricSettings(kind), petsc={"pc_type": "lu"}), []
    for comm in (COMM, MPI.COMM_SELF):
        model = started(FLUIDS, adaptivity, comm=comm)
        first = model.measure(0)
        rows.append(advance(model, 20, 0.4))
    assert rows[0] == pytest.approx(rows[1], rel=1e-5, abs=1e-9)
    assert rows[0]["mass"] == pytest.approx(first["mass"], abs=1e-12)
    assert abs(rows[0]["mass_correction"]) < 1e-3  # the scheme itself loses little
    assert rows[0]["spike_y"] < first["spike_y"] - 0.01
    assert 0 < rows[0]["kinetic_energy"] < first["potential_energy"] - rows[0]["potential_energy"]


@pytest.mark.parametrize("build", [square, cube])
def test_convection_does_no_work_on_stretched_cells_whatever_the_velocity(build):
    mesh = build(4)
    d, x = mesh.topology.dim, mesh.geometry.x
    x[:, 0] = (x[:, 0] + 0.1 * np.sin(np.pi * x[:, 0]) * np.sin(9 * x[:, 1])) ** 2 / 20
    u = function(mesh, ("P", 2, (d,)), lambda x: np.sin(200 * x[:d] + 7 * x[1]))
    phi = function(mesh, ("P", 2), lambda x: 1.2 * np.cos(5 * x[1]))
    given = forms.Properties(ufl.as_vector([1, 3]), None, None, 0, None, None)
    rest = ufl.zero(d)
    plain = forms.mixture(phi, given.density) * ufl.dot(ufl.grad(u) * u, u) * forms.dx
    still = dolfinx.fem.Function(u.function_space)
    work = integral(forms.inertia(u, rest, still, phi, 0, phi, given, u))
    assert abs(work) < 1e-12 * abs(integral(plain))


def test_weak_slip_agrees_with_the_strong_condition(monkeypatch):
    fluids = dataclasses.replace(FLUIDS, viscosity=(1e-3, 1e-3))
    strong = started(fluids, Adaptivity())
    tags = strong.wall_tags
    monkeypatch.setattr(walls, "of_box", lambda mesh, *_: walls.facet_tags(mesh, tags.values))
    monkeypatch.setattr(walls, "_sides_of", lambda mesh, facets: np.full(len(facets), -1))
    weak = started(fluids, Adaptivity())
    rows = [advance(model, 20, 0.8) for model in (strong, weak)]
    assert rows[0] != rows[1] and rows[1] == pytest.approx(rows[0], rel=0.01, abs=1e-4)


def test_contour_of_a_circle():
    mesh = square(12)
    phi = function(mesh, ("P", 2), lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2 - 0.09)
    carried = function(mesh, ("P", 2), lambda x: 2 * x[0])
    expected = {
        "low": 0.1,
        "high": 0.7,
        "length": 0.6 * np.pi,
        "area": 0.09 * np.pi,
        "centre": 0.4,
        "carried": 1,
    }
    assert measure_contour(phi, carried.x.array) == pytest.approx(expected, 2e-3)


def test_linear_theory_has_the_sharp_inviscid_limit():
    fluids = {"density": [1, 2], "viscosity": [1e-12], "gravity": 1, "epsilon": 1e-4}
    assert checks.linear_growth_rate(fluids, 2 * np.pi, 2) == pytest.approx(
        (2 * np.pi / 3) ** 0.5, 1e-3
    )


@pytest.mark.serial
def test_growth_rate_of_a_small_wave(folder):
    summary = Workspace(folder, COMM, False).run("ripple", "rayleigh-taylor", checks.RIPPLE)
    ours, theory = checks.growth_rates(summary)
    assert ours == pytest.approx(theory, 0.05)


COARSE_BUBBLE = {"mesh.n": 12, "fluids.epsilon": 0.01, "time.dt": 0.01, "output.row_every": 2}
COARSE_ATWOOD = {"mesh.n": 12, "fluids.epsilon": 0.02, "fluids.mobility": 4e-4, "time.dt": 0.014}


@pytest.mark.parametrize(
    "settings, tolerance",
    [
        pytest.param(COARSE_BUBBLE, 0.04, marks=pytest.mark.serial, id="coarse"),
        pytest.param({}, 0.02, marks=pytest.mark.slow, id="full"),
    ],
)
def test_rising_bubble(folder, settings, tolerance):
    summary = Workspace(folder, COMM, False).run("bubble", "rising-bubble", settings)
    assert checks.bubble_measures(summary) == pytest.approx(list(checks.BUBBLE.values()), tolerance)


@pytest.mark.parametrize(
    "settings, tolerance",
    [
        pytest.param(COARSE_ATWOOD, 0.06, marks=pytest.mark.serial, id="coarse"),
        pytest.param({}, 0.04, marks=pytest.mark.slow, id="full"),
    ],
)
def test_tips_at_atwood_one_half(folder, settings, tolerance):
    settings = checks.ATWOOD | settings
    summary = Workspace(folder, COMM, False).run("atwood", "rayleigh-taylor", settings)
    for tip, published in checks.ATWOOD_TIPS.items():
        np.testing.assert_allclose(checks.atwood_tips(summary, tip), published, atol=tolerance)
