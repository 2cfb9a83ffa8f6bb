"""The two-phase solver beside linear theory, Laplace's law and two published benchmarks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from tracemesh.plotting.charts import Chart, draw_charts
from tracemesh.plotting.results import Series, pictures
from tracemesh.studies.workspace import Summary, Workspace, column

#: Fakhari et al., Phys. Rev. E 96, 053301 (2017), Fig. 6, as digitised in CEA's LBM_Saclay.
ATWOOD_TIMES = np.array([0.5, 1, 1.5, 2, 2.5])
ATWOOD_TIPS = {
    "bubble_y": (0.156, 0.288, 0.429, 0.557, 0.685),
    "spike_y": (-0.170, -0.371, -0.622, -0.865, -1.120),
}
ATWOOD = {
    "fluids.interface": "y - 2 - 0.1*cos(2*pi*x)",
    "fluids.density": [1, 3],
    "fluids.viscosity": [1 / 3000, 3 / 3000],
    "fluids.surface_tension": 3 / 3000 / 0.26,  # their capillary number is 0.26
    "fluids.epsilon": 0.01,
    "fluids.mobility": 1e-4,
    "mesh.size": [1, 4],
    "mesh.n": 24,
    "time.dt": 0.004 * 2**0.5,
    "time.end": 2.5 * 2**0.5,
}
#: Hysing et al., Int. J. Numer. Meth. Fluids 60 (2009), case 1, the MooNMD group.
BUBBLE = {"least circularity": 0.9013, "greatest rise velocity": 0.2417, "final centre": 1.0817}
RIPPLE = {
    "fluids.interface": "y - 1 - 2e-4*cos(2*pi*x)",
    "fluids.epsilon": 0.01,
    "mesh.n": 16,
    "time.dt": 0.01,
    "time.end": 3,
}
#: A quarter of a mode, and an eighth of a drop: their sides are planes of symmetry.
RIPPLE_3D = {
    "fluids.interface": "z - 0.5 - 2e-3*cos(2*pi*x)*cos(2*pi*y)",
    "fluids.density": [1, 2],
    "fluids.viscosity": [1e-3, 1e-3],
    "fluids.epsilon": 0.03,
    "fluids.mobility": 1e-5,
    "mesh.size": [0.5, 0.5, 1],
    "mesh.n": 7,
    "time.dt": 0.05,
    "time.end": 2,
    "output.row_every": 2,
}
DROP = {
    "fluids.interface": "sqrt(x^2 + y^2 + z^2) - 0.7",
    "fluids.viscosity": [1, 1],
    "fluids.gravity": 0,
    "fluids.surface_tension": 1,
    "fluids.epsilon": 0.04,
    "fluids.mobility": 1,
    "fluids.measures": "bubble",
    "boundaries.bottom": "slip",
    "mesh.size": [1, 1, 1],
    "mesh.n": 10,
    "time.dt": 0.1,
    "time.end": 2,
}
QUICK_3D = {"mesh.n": 3, "fluids.epsilon": 0.08, "time.dt": 0.2, "output.row_every": 1}
QUICK = {"mesh.n": 8, "fluids.epsilon": 0.05, "fluids.mobility": 1e-3, "time.dt": 0.02}


def linear_growth_rate(fluids: dict[str, Any], k: float, height: float, points: int = 400) -> float:
    """The fastest growth of a wave on the diffuse layer, between walls, at one viscosity.

    Chandrasekhar's equation for the vertical velocity ``w``,
    ``s² (k² ρ w - (ρ w')') + s η (∂² - k²)² w = g k² ρ' w``, by finite differences.
    """
    y = np.sinh(np.linspace(-3, 3, points + 1)) / np.sinh(3) * height / 2
    middles, h = (y[1:] + y[:-1]) / 2, np.diff(y)
    light, heavy = fluids["density"]
    rho = light + (heavy - light) * (1 + np.tanh(middles / (2**0.5 * fluids["epsilon"]))) / 2
    slope, share = np.diff(np.eye(points + 1)[:, 1:-1], axis=0) / h[:, None], np.diff(middles)

    def operator(weight: np.ndarray) -> np.ndarray:
        lumped = (weight * h)[1:] + (weight * h)[:-1]
        return slope.T * (weight * h) @ slope + k**2 * np.diag(lumped / 2)

    inertia, laplacian = operator(rho), operator(np.ones(points))
    friction = fluids["viscosity"][0] * laplacian / share @ laplacian
    buoyancy = np.diag(fluids["gravity"] * k**2 * np.diff(rho))
    rate = 0.0
    for _ in range(20):
        top = [points - 2] * 2
        rate = (
            scipy.linalg.eigvalsh(buoyancy - rate * friction, inertia, subset_by_index=top)[0]
            ** 0.5
        )
    return float(rate)


def growth_rates(summary: Summary) -> tuple[float, float]:
    """The growth rate over a run's last quarter, and linear theory's."""
    settings, t = summary["settings"], column(summary, "t")
    *widths, box_height = settings["mesh"]["size"]
    axis, late = "xyz"[len(widths)], t >= 0.75 * t[-1]
    height = column(summary, f"bubble_{axis}") - column(summary, f"spike_{axis}")
    theory = linear_growth_rate(settings["fluids"], 2 * np.pi * len(widths) ** 0.5, box_height)
    return float(np.polyfit(t[late], np.log(height[late]), 1)[0]), theory


def pressure_jumps(summary: Summary, folder: Path) -> tuple[float, float]:
    """The pressure in the middle of ``DROP`` less that in the far corner, and Laplace's 2σ/R."""
    frame = Series(folder).at(summary["t"])
    distances = np.linalg.norm(frame.points, axis=1)
    radius = (6 * column(summary, "bubble_volume")[-1] / np.pi) ** (1 / 3)
    jump = frame["p"][distances.argmin()] - frame["p"][distances.argmax()]
    return float(jump), 2 * summary["settings"]["fluids"]["surface_tension"] / radius


def bubble_measures(summary: Summary) -> list[float]:
    """In the order of ``BUBBLE``."""
    return [
        column(summary, "circularity").min(),
        column(summary, "rise_velocity").max(),
        column(summary, "centre_y")[-1],
    ]


def atwood_tips(summary: Summary, tip: str) -> np.ndarray:
    """A tip's height over the first mean level, at ``ATWOOD_TIMES``."""
    return np.interp(ATWOOD_TIMES * 2**0.5, column(summary, "t"), column(summary, tip)) - 2


def study(space: Workspace) -> Callable[[], list[str]]:
    """Run the checks, and return what writes them up."""
    cut = QUICK if space.quick else {}
    ripple = space.run("ripple", "rayleigh-taylor", RIPPLE | cut)
    atwood = space.run("atwood", "rayleigh-taylor", ATWOOD | cut)
    bubble = space.run("rising-bubble", "rising-bubble", cut)
    cut = QUICK_3D if space.quick else {}
    ripple_3d = space.run("ripple-3d", "rayleigh-taylor-3d", RIPPLE_3D | cut)
    drop = space.run("drop", "rayleigh-taylor-3d", DROP | cut)

    def write() -> list[str]:
        pairs = {"growth rate of a small wave": growth_rates(ripple)}
        pairs["growth rate of a small wave in 3D"] = growth_rates(ripple_3d)
        pairs["pressure in a drop in 3D"] = pressure_jumps(drop, space.path("drop"))
        pairs |= {
            f"bubble: {k}": (v, BUBBLE[k])
            for k, v in zip(BUBBLE, bubble_measures(bubble), strict=True)
        }
        curves: dict[str, Any] = {}
        for tip, published in ATWOOD_TIPS.items():
            for t, *pair in zip(ATWOOD_TIMES, atwood_tips(atwood, tip), published, strict=True):
                pairs[f"Atwood 0.5: {tip} at t* = {t:g}"] = (pair[0], pair[1])
            curves[tip] = (column(atwood, "t") / 2**0.5, column(atwood, tip) - 2)
            curves[f"{tip}, Fakhari et al."] = (ATWOOD_TIMES, published, "o")
        rows = [
            {"measure": k, "ours": a, "reference": b, "difference": a - b}
            for k, (a, b) in pairs.items()
        ]
        snapshots = pictures(space.path("rising-bubble"), None, movie=False)["snapshots.png"]
        return [
            "## Two-phase flow beside outside references",
            "Linear theory allows for viscosity and the interface's width. The bubble is case 1 of "
            "Hysing et al. (2009). The Atwood 0.5 tips are those of Fakhari et al. (2017).",
            space.table("two-phase-checks", rows),
            space.figure(
                "atwood", "Atwood 0.5.", lambda p: draw_charts([Chart("tips", curves, "t*")], p)
            ),
            space.figure("rising-bubble", "The rising bubble.", snapshots),
        ]

    return write
