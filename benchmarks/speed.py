"""A whole move and one time step in yardsticks, and what a small program pays for moving."""

import statistics
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
from common import example, seconds, yardstick
from payoff import transient
from payoff.evolutions import PROGRAMS

import tracemesh
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.progress import table

REPEATS = 7
#: Steps between two timings of the yardstick.
BLOCK = 10
MESHES = ("uniform", "moved")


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


def step(name: str, n: int) -> tuple:
    """Following a case's front, held in a P1 Function, as it rises by 1/500 a step."""
    mesh, f = example(name, n)
    unit, ratios = yardstick(example(name, n)[0]), []
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
    mover.move(initial={u: f})
    for block in range(REPEATS):
        spent = []
        for count in range(BLOCK * block, BLOCK * (block + 1)):

            def risen(x: np.ndarray, count: int = count) -> np.ndarray:
                return f(x - [[0], [count / 500], [0]])

            u.interpolate(risen)
            spent.append(seconds(lambda: mover.step(1.0)))
        ratios.append(statistics.mean(spent) / unit())
    error = interpolation_error(mesh, risen)
    return f"step, {name}", statistics.mean(ratios), "", error, 1e3 * unit()


def remap(name: str, n: int) -> tuple:
    """What two carried P1 functions add to that step, with ``conserve``, where the mesh moves."""
    unit, ratios, movers = yardstick(example(name, n)[0]), [], []
    for count in (0, 2):
        mesh, f = example(name, n)
        u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
        mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(u))
        mover.move(initial={u: f})
        movers.append((mover, u, [u.copy() for _ in range(count)]))
    for step in range(1, 1 + REPEATS * BLOCK // 2):
        spent = []
        for mover, u, levels in movers:
            u.interpolate(lambda x, f=f, step=step: f(x - [[0], [step / 500], [0]]))
            spent.append(seconds(partial(mover.step, 1.0, carry=levels, conserve=True)))
        ratios.append((spent[1] - spent[0]) / unit())
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return f"remap, {name}, {cells:,} cells", statistics.median(ratios), "", "", 1e3 * unit()


def wave(*, is_plain: bool) -> str:
    """Nagumo's wave in 200 BDF2 steps. Both meshes assemble in every step, and use BiCGStab."""
    program = replace(
        PROGRAMS["Nagumo, 2D"], steps=200, samples=1, keeps_factors=False, is_plain=is_plain
    )
    ratios = []
    for _ in range(1 + REPEATS):
        fixed, moved = (transient.run(program, MPI.COMM_WORLD, how) for how in MESHES)
        ratios.append(moved.seconds / fixed.seconds)
    return (
        f"With {'velocity' if is_plain else 'time_derivative'}, Nagumo's wave takes "
        f"{statistics.median(ratios[1:]):.2f} times the fixed mesh's {fixed.seconds:.2f} s. "
        f"Its error falls from {fixed.error:.3g} to {moved.error:.3g}."
    )


def main() -> None:
    """Print the tables."""
    head = ("", "yardsticks", "epochs", "L2 error", "yardstick (ms)")
    steps = [step("sine", 80), step("sphere", 24), remap("sine", 80), remap("sine", 253)]
    print(table([head, move("sine"), move("cross"), *steps]))
    print("", wave(is_plain=True), wave(is_plain=False), sep="\n")
    head = ("quadrilaterals", "time over triangles'", "L2 error")
    print("\n" + table([head, quadrilaterals("sine"), quadrilaterals("cross")]))


if __name__ == "__main__":
    main()
