"""Burgers to t = 1: error against wall time, on moving and on uniform meshes, with one solver."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common import model, rows, seconds

from tracemesh.studies import paper

#: The paper's best L2 error at t = 1.
TARGET = paper.BURGERS["trace-log", "hessian"]["l2_error"][paper.BURGERS_TIMES.index(1)]
STEPS = 500


def measure(kind: str, n: int, steps: int = STEPS) -> dict:
    """The greatest L2 error at every 25th step. Adapting to the initial data is timed too."""
    burgers, dt = model("burgers", f"mesh.n={n}", f"metric.kind={kind}")
    moving, solving, errors = seconds(burgers.start), 0.0, [0.0]
    for step in range(steps):
        if burgers.mover:
            moving += seconds(lambda: burgers.mover.step(dt))
        solving += seconds(lambda t=step * dt: burgers.solve(t, dt, afresh=False))
        if step % 25 == 24:
            errors.append(burgers.measure((step + 1) * dt)["l2_error"])
    return {
        "mesh": "uniform" if kind == "none" else "moving",
        "cells": 4 * n * n,
        "L2 error": max(errors),
        "seconds": moving + solving,
        "mover's share": moving / (moving + solving),
    }


def main() -> None:
    """Print the table, and the ratio at the target."""
    measure("hessian", 4, 1)  # compiles
    moving = [measure("hessian", n) for n in (20, 21, 30)]
    uniform = [measure("none", n) for n in (30, 75, 150)]
    print(rows(moving + uniform))
    curve = np.log([[row["L2 error"], row["seconds"]] for row in reversed(uniform)])
    needed = np.exp(np.interp(np.log(TARGET), *curve.T))  # never extrapolated
    for row in moving:
        if row["L2 error"] <= TARGET:
            print(f"{row['cells']} moving cells reach {TARGET:.2e}", end=" ")
            print(f"{needed / row['seconds']:.1f} times faster than a uniform mesh")


if __name__ == "__main__":
    main()
