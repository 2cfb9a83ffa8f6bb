"""The study of mesh and field pairs, and the two programs with curved walls. Runs under mpirun too.

An argument is the first seed: another one gives pairs that no default was chosen on.
"""

import statistics
import sys

from mpi4py import MPI

from harm import walls
from harm.meshes import MESHES
from harm.pairs import FORMS, Outcome, every_pair, run, summary

from tracemesh.progress import say, table

COMM = MPI.COMM_WORLD
#: The facets of the whole hole, in each mesh of a program.
FACETS = {walls.Cylinder: [28, 38, 56], walls.Plate: [64, 128, 256]}


def mean_gains(outcomes: list[Outcome]) -> str:
    """Geometric means, by the kind of mesh and the form of the field."""

    def mean(dim: int, mesh: str, forms: list[str]) -> float:
        chosen = [o for o in outcomes if (o.pair.dim, o.pair.mesh) == (dim, mesh)]
        return statistics.geometric_mean(o.gain for o in chosen if o.pair.form in forms)

    columns = {form: [form] for form in FORMS} | {"all": list(FORMS)}
    head = ["mesh", *(f"{dim}D {name}" for dim in (2, 3) for name in columns)]
    rows = [
        [mesh, *(mean(dim, mesh, forms) for dim in (2, 3) for forms in columns.values())]
        for mesh in MESHES
    ]
    return table([head, *rows])


def wall_errors() -> str:
    """Each answer's error on the first mesh, after a move, and after one with ``surfaces``."""
    rows = [("answer", "facets", "first mesh", "moved", "with surfaces")]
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
    first_seed = int(sys.argv[1]) if sys.argv[1:] else 0
    outcomes = [run(pair, COMM) for pair in every_pair(first_seed)]
    say(mean_gains(outcomes) + "\n")
    say(table(summary(outcomes).items()) + "\n")
    for outcome in outcomes:
        if outcome.gain < 1 or not outcome.report.converged:
            say(f"{outcome.pair}: true gain {outcome.gain:.3f}; {outcome.report}")
    say(wall_errors())


if __name__ == "__main__":
    main()
