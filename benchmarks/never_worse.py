"""The study of mesh and field pairs, and the two programs with curved walls. Runs under mpirun too.

The defaults were chosen on the simplex pairs of seed 0. Arguments replace the first seeds.
"""

import itertools
import statistics
import sys

from mpi4py import MPI

from harm import walls
from harm.pairs import FORMS, Outcome, every_pair, other_pairs, run, summary

from tracemesh.progress import say, table

COMM = MPI.COMM_WORLD
#: The first seed of pairs on which no default was chosen.
HELD_OUT = 300
#: The facets of the whole hole, in each mesh of a program.
FACETS = {walls.Cylinder: [28, 38, 56], walls.Plate: [64, 128, 256]}


def mean_gains(outcomes: list[Outcome]) -> str:
    """Geometric means, by the kind of mesh and the form of the field."""

    def mean(dim: int, mesh: str, forms: list[str]) -> float:
        chosen = [o for o in outcomes if (o.pair.dim, o.pair.mesh) == (dim, mesh)]
        return statistics.geometric_mean(o.gain for o in chosen if o.pair.form in forms)

    columns = {form: [form] for form in FORMS} | {"all": list(FORMS)}
    kinds = dict.fromkeys((o.pair.dim, o.pair.mesh) for o in outcomes)
    rows = [
        [f"{dim}D {mesh}", *(mean(dim, mesh, forms) for forms in columns.values())]
        for dim, mesh in kinds
    ]
    return table([["mesh", *columns], *rows])


def curved_errors() -> str:
    """The errors of drag and lift on second-order cells, before and after a move."""
    rows = [("cells", "count", "drag", "moved", "lift", "moved")]
    for cell, size in itertools.product(["triangle", "quadrilateral"], [1.4, 1, 0.7]):
        mesh = walls.Cylinder.curved_mesh(COMM, cell, size)
        found = walls.errors(walls.Cylinder, mesh, true_shape=False)
        rows.append((cell, mesh.topology.index_map(2).size_global, *found["drag"], *found["lift"]))
    return table(rows)


def wall_errors() -> str:
    """Each answer's error on the input mesh, after a move, and after one with ``surfaces``."""
    rows = [("answer", "facets", "input mesh", "moved", "with surfaces")]
    for program, counts in FACETS.items():
        for facets in counts:
            plain, shaped = (
                walls.errors(program, program.mesh(COMM, facets, 0), true_shape=known)
                for known in (False, True)
            )
            rows += [(name, facets, *plain[name], shaped[name][1]) for name in plain]
    return table(rows)


def main() -> None:
    """Print the tables."""
    seeds = list(map(int, sys.argv[1:])) or [0, HELD_OUT]
    for seed, make_pairs in itertools.product(seeds, (every_pair, other_pairs)):
        say(f"{make_pairs.__name__}, from seed {seed}")
        outcomes = [run(pair, COMM) for pair in make_pairs(seed)]
        say(mean_gains(outcomes) + "\n")
        say(table(summary(outcomes).items()) + "\n")
        for outcome in outcomes:
            if outcome.gain < 1 or not outcome.report.converged:
                say(f"{outcome.pair}: true gain {outcome.gain:.3f}; {outcome.report}")
    say(wall_errors() + "\n")
    say(curved_errors())


if __name__ == "__main__":
    main()
