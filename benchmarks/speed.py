"""A whole move, and one time step, in yardsticks at 25,600 cells."""

import statistics

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
from common import example, seconds, yardstick

import tracemesh
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.progress import table

REPEATS = 7


def move(name: str) -> tuple:
    """From constructing the mover to the end of ``move()``, on a new mesh each time."""
    unit, ratios, reports = yardstick(example(name, 80)[0]), [], []
    for _ in range(1 + REPEATS):
        mesh, f = example(name, 80)

        def adapt(mesh=mesh, f=f) -> None:
            reports.append(tracemesh.MeshMover(mesh, tracemesh.HessianMetric(f)).move())

        ratios.append(seconds(adapt) / unit())
    error = interpolation_error(mesh, f)
    return f"move, {name}", statistics.median(ratios[1:]), reports[-1].epochs, error, 1e3 * unit()


def quadrilaterals(name: str) -> tuple:
    """A move of 80×80 quadrilaterals, over that of triangles on the same vertices."""
    ratios = []
    for _ in range(1 + REPEATS):
        times = []
        for diagonal in ("right", "none"):
            mesh, f = example(name, 80, f"mesh.diagonal={diagonal}")
            times.append(
                seconds(
                    lambda m=mesh, f=f: tracemesh.MeshMover(m, tracemesh.HessianMetric(f)).move()
                )
            )
        ratios.append(times[1] / times[0])
    return name, statistics.median(ratios[1:]), interpolation_error(mesh, f)


def step() -> tuple:
    """Following the front of ``sine``, held in a P1 Function, as it rises by 1/500 a step."""
    mesh, f = example("sine", 80)
    unit, ratios = yardstick(example("sine", 80)[0]), []
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
    mover.move(initial={u: f})
    for block in range(REPEATS):
        spent = []
        for n in range(10 * block, 10 * block + 10):

            def risen(x: np.ndarray, n: int = n) -> np.ndarray:
                return f(x - [[0], [n / 500], [0]])

            u.interpolate(risen)
            spent.append(seconds(lambda: mover.step(1.0)))
        ratios.append(statistics.mean(spent) / unit())
    return "step", statistics.median(ratios), 1, interpolation_error(mesh, risen), 1e3 * unit()


def main() -> None:
    """Print the table."""
    head = ("", "yardsticks", "epochs", "L2 error", "yardstick (ms)")
    print(table([head, move("sine"), move("cross"), step()]))
    head = ("quadrilaterals", "time over triangles'", "L2 error")
    print("\n" + table([head, quadrilaterals("sine"), quadrilaterals("cross")]))


if __name__ == "__main__":
    main()
