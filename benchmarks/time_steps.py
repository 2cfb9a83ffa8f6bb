"""What do the remap and ALE gain, does skipping epochs cost accuracy, and do errors converge?

Arguments pick the tables ``gains``, ``ale``, ``halving`` and ``remeshing``, and programs by a part
of their names. Nothing is timed, so this may share the machine, or run under ``mpirun``.
"""

import math
import statistics
import sys
import warnings
from dataclasses import replace
from unittest import mock

from mpi4py import MPI

from common import rows
from payoff import transient
from payoff.evolutions import PROGRAMS, TUNING
from payoff.program import Program
from payoff.schemes import Scheme

from tracemesh.mover import integrator
from tracemesh.progress import say

COMM = MPI.COMM_WORLD


def _error(program: Program, how: str, reference: Scheme | None) -> float:
    return transient.run(program, COMM, how, reference=reference).error


def gains(program: Program, reference: Scheme | None) -> dict:
    """The fixed mesh's error over ours, for each order, by the remap and by ALE."""
    row = {}
    for order, scheme in ((2, "BDF2"), (1, "Euler")):
        program = replace(program, order=order)
        fixed = _error(program, "uniform", reference)
        remapped = _error(replace(program, is_remapped=True), "moved", reference)
        by_ale = math.nan if program.own_scheme else _error(program, "moved", reference)
        row |= {f"{scheme}: remap": fixed / remapped, f"{scheme}: ALE": fixed / by_ale}
    return row


def ale(program: Program, reference: Scheme | None) -> dict:
    """For each order, the error over that with no skipping; and the gain of the plain form."""
    row = {}
    for order, scheme in ((2, "BDF2"), (1, "Euler")):
        program = replace(program, order=order)
        # Each epoch of a time step asks for its relaxation.
        with mock.patch.object(integrator, "constant", wraps=integrator.constant) as relaxation:
            moved = _error(program, "moved", reference)
        epochs = relaxation.call_count
        with mock.patch.object(integrator, "LONGEST", 1):
            unskipped = _error(program, "moved", reference)
        row |= {
            f"{scheme}: over every step": moved / unskipped,
            f"{scheme}: epochs a step": epochs / program.steps,
        }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        plain = _error(replace(program, is_plain=True), "moved", reference)
    fixed = _error(program, "uniform", reference)
    is_warned = any("time_derivative" in str(each.message) for each in caught)
    return row | {"plain Euler: gain": fixed / plain, "warned": "yes" if is_warned else "no"}


def halving(program: Program, reference: Scheme | None) -> dict:
    """The error of BDF2 by the remap and by ALE, as the step is halved twice."""
    shorter = {factor: replace(program, steps=factor * program.steps) for factor in (1, 2, 4)}
    row = {}
    for factor, each in shorter.items():
        row[f"remap, dt/{factor}"] = _error(replace(each, is_remapped=True), "moved", reference)
    for factor, each in shorter.items():
        row[f"ALE, dt/{factor}"] = math.nan if each.own_scheme else _error(each, "moved", reference)
    return row


def remeshing(program: Program, reference: Scheme | None) -> dict:
    """The gains of moving alone and of moving with remeshing, by the remap and by ALE."""
    fixed, row = _error(program, "uniform", reference), {}
    for form, is_remapped in (("remap", True), ("ALE", False)):
        keys = [f"{form}: {each}" for each in ("moved", "both", "meshes", "cells")]
        figures = [math.nan] * len(keys)
        if is_remapped or not program.own_scheme:
            chosen = replace(program, is_remapped=is_remapped)
            both = transient.run(chosen, COMM, "both", reference=reference)
            moved = _error(chosen, "moved", reference)
            figures = [fixed / moved, fixed / both.error, 1 + both.remeshes, both.cells]
        row |= dict(zip(keys, figures, strict=True))
    return row


def _has_row(table: str, program: Program) -> bool:
    if table == "remeshing":  # MMG takes triangles and tetrahedra
        return len(program.corners[0]) > 1 and program.cells != "quadrilateral"
    return table != "ale" or not program.own_scheme


def _means(entries: list[dict]) -> dict:
    """The geometric mean of each column, over the programs that have both forms."""
    both = [e for e in entries if not any(map(math.isnan, list(e.values())[2:]))] or entries
    means = {key: statistics.geometric_mean(e[key] for e in both) for key in list(both[0])[2:]}
    return {"program": "geometric mean", "half": ""} | means


def main(words: list[str]) -> None:
    """Print the tables."""
    tables = {"gains": gains, "ale": ale, "halving": halving, "remeshing": remeshing}
    parts = [word for word in words if word not in tables] or [""]
    names = [name for name in PROGRAMS if any(part in name for part in parts)]
    if not names:
        sys.exit(f"No program has such a name: choose from {'; '.join(PROGRAMS)}.")
    references = {name: transient.reference_solution(PROGRAMS[name], COMM) for name in names}
    for table in [word for word in words if word in tables] or tables:
        entries = [
            {"program": name, "half": "tuning" if name in TUNING else "held out"}
            | tables[table](PROGRAMS[name], references[name])
            for name in names
            if _has_row(table, PROGRAMS[name])
        ]
        if entries:
            means = [_means(entries)] if table in ("gains", "remeshing") else []
            say(rows(entries + means) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
