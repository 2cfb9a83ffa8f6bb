"""Does a metric ever do harm on a moving domain? Arguments pick pairs by a part of their names."""

import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem
from harm.fields import FIELDS
from harm.pairs import DIRECT

import tracemesh
from deforming.motions import MOTIONS, Array
from tracemesh.progress import say, table

#: The steps of a motion, by dimension.
STEPS = {2: 24, 3: 12}
#: The kinds of field, by dimension. A layer lies on the moving side, and the others stand still.
KINDS = {2: ["layer", "front", "ring", "peak", "smooth"], 3: ["layer", "front", "peak"]}


def poisson(
    mesh: dolfinx.mesh.Mesh, solution: Callable[[Array, float], Array]
) -> tuple[dolfinx.fem.Function, Callable[[float], float]]:
    """The unknown, and what solves for it at a time and gives its L2 error."""
    comm, dim = mesh.comm, mesh.topology.dim
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    u, wall = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    exact = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 6 - dim)))
    mesh.topology.create_connectivity(dim - 1, dim)
    sides = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    held = dolfinx.fem.locate_dofs_topological(space, dim - 1, sides)
    slope = ufl.grad(ufl.TestFunction(space))
    problem = LinearProblem(
        ufl.dot(ufl.grad(ufl.TrialFunction(space)), slope) * ufl.dx,
        ufl.dot(ufl.grad(exact), slope) * ufl.dx,
        u=u,
        bcs=[dolfinx.fem.dirichletbc(wall, held)],
        petsc_options_prefix="deforming_",
        petsc_options=DIRECT,
    )
    square = dolfinx.fem.form((u - exact) ** 2 * ufl.dx)

    def solve(t: float) -> float:
        for each in (exact, wall):
            each.interpolate(lambda x: solution(x[:dim], t))
            each.x.scatter_forward()
        problem.solve()
        return comm.allreduce(dolfinx.fem.assemble_scalar(square)) ** 0.5

    return u, solve


@dataclass(frozen=True)
class Pair:
    """A motion, and a field that is drawn from a seed."""

    motion: str
    field: str
    seed: int = 0

    def __str__(self) -> str:
        return f"{self.motion}, {self.field}"

    def solution(self) -> Callable[[Array, float], Array]:
        """The field at points and a time."""
        motion = MOTIONS[self.motion]
        random = np.random.default_rng([self.seed, *str(self).encode()])
        if self.field == "layer":
            steepness = random.uniform(20, 60) / (motion.dim - 1) ** 2
            return lambda x, t: np.exp(-steepness * motion.distance(x, t))
        centre = 0.5 + random.choice([-1, 1], motion.dim) * random.uniform(0.15, 0.3, motion.dim)
        centre[-1] = min(centre[-1], 1 - centre[-1])  # so that no lid passes over it at once
        standing = FIELDS[self.field](motion.dim, random, centre)
        return lambda x, t: standing(x)

    def errors(self, comm: MPI.Comm, *, adapts: bool) -> Array:
        """The L2 error of solving Poisson's equation, at the start and after each step."""
        motion, solution = MOTIONS[self.motion], self.solution()
        mesh, tags = motion.make(comm)
        u, solve = poisson(mesh, solution)
        times, errors = np.linspace(0, 1, STEPS[motion.dim] + 1), [solve(0)]
        metric = tracemesh.HessianMetric(u) if adapts else None
        with tracemesh.MeshMover(mesh, metric, **tags) as mover:
            for _ in range(2 * adapts):
                mover.move()
                errors = [solve(0)]
            for start, end in zip(times, times[1:], strict=False):
                mover.step(end - start, displacement=motion.displacement(start, end))
                errors.append(solve(end))
        return np.array(errors)


def every_pair(seed: int = 1) -> list[Pair]:
    """Each motion with each kind of field. The fading of the metric was chosen on seed 0."""
    return [Pair(name, kind, seed) for name, each in MOTIONS.items() for kind in KINDS[each.dim]]


def study(pairs: list[Pair], comm: MPI.Comm) -> str:
    """The gain is the error with no metric over that with one."""
    rows = []
    for pair in pairs:
        gains = pair.errors(comm, adapts=False) / pair.errors(comm, adapts=True)
        rows.append((pair, gains[0], gains[len(gains) // 4], gains[-1], gains.min()))
    _, *columns = zip(*rows, strict=True)
    head = ("", "gain at the start", "a quarter of the way", "at the end", "least")
    return table([head, *rows, ("geometric mean", *map(statistics.geometric_mean, columns))])


if __name__ == "__main__":
    parts = sys.argv[1:] or [""]
    chosen = [pair for pair in every_pair() if any(part in str(pair) for part in parts)]
    say(study(chosen, MPI.COMM_WORLD))
