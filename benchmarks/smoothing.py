"""smooth() beside Gmsh's optimisers that only move nodes, and its time on ten times the cells."""

import contextlib
import subprocess
import sys
from dataclasses import replace

from mpi4py import MPI

import gmsh
import numpy as np
from common import rows, seconds
from harm import poor

import tracemesh

#: Gmsh's methods, by the dimension and by whether the cells are curved.
METHODS = {
    (2, False): ["Laplace2D", "Relocate2D", "UntangleMeshGeometry"],
    (3, False): ["Relocate3D", "UntangleMeshGeometry"],
    (2, True): ["HighOrder", "HighOrderElastic"],
    (3, True): ["HighOrder", "HighOrderElastic"],
}
#: Sweeps of those that work node by node.
SWEEPS = 10
#: The seconds that one of them is given.
PATIENCE = 30
#: The constants of smooth() were chosen on the meshes of seeds 0 and 1.
SEED = 2
SCALED = [
    poor.Case(poor.plate, 0.01, shake=1),
    poor.Case(poor.plate, 0.02, "subdivided", shake=1),
    poor.Case(poor.cube, 0.07, shake=1),
    poor.Case(poor.cube, 0.1, "lattice", shake=1),
]


def worst(dim: int) -> float:
    """The least signed inverse condition number in the current model, by Gmsh itself."""
    cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
    return float(np.nan_to_num(gmsh.model.mesh.getElementQualities(cells, "minSICN")).min())


def ours(case: poor.Case, boundary: str = "slide") -> tuple[float, float]:
    """The worst cell after smooth(), and its seconds."""

    def attempt() -> None:
        with contextlib.suppress(tracemesh.SolveError):
            tracemesh.smooth(mesh, boundary=boundary)

    with case.model(SEED) as dim:
        mesh = poor.to_dolfinx(dim, MPI.COMM_SELF)
        time = seconds(attempt)
        poor.place(np.asarray(mesh.geometry.input_global_indices) + 1, mesh.geometry.x)
        return worst(dim), time


def theirs(case: poor.Case, method: str) -> tuple[float, float]:
    """The same for one of Gmsh's methods, in a process of its own, since some crash or go on."""
    command = [sys.executable, __file__, str(poor.CASES.index(case)), method]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True)
    except subprocess.SubprocessError:
        return -np.inf, np.nan
    quality, time = map(float, done.stdout.split()[-2:])
    return quality, time


def compare() -> None:
    """Print a row for each mesh, with the best of Gmsh's methods, and the totals."""
    entries = []
    for case in poor.CASES:
        with case.model(SEED) as dim:
            cells, before = len(gmsh.model.mesh.getElements(dim)[1][0]), worst(dim)
        results = {method: theirs(case, method) for method in METHODS[dim, case.degree > 1]}
        best = max(results, key=results.__getitem__)
        entry = {"mesh": str(case), "cells": cells, "before": before}
        entry["smooth"], entry["seconds"] = ours(case)
        entry["fixed boundary"] = ours(case, "fixed")[0]
        entry["Gmsh"], entry["its seconds"] = results[best]
        entries.append(entry | {"its method": best})
    print(rows(entries))
    for name in ("smooth", "fixed boundary", "Gmsh"):
        valid = sum(entry[name] > 0 for entry in entries)
        as_good = sum(entry[name] >= entry["Gmsh"] for entry in entries)
        close = sum(entry["Gmsh"] > entry[name] >= 0.99 * entry["Gmsh"] for entry in entries)
        print(
            f"{name}: of {len(entries)}, {valid} valid, {as_good} at least as good as Gmsh, "
            f"and {close} more within 1%"
        )
    ratios = [entry["seconds"] / entry["its seconds"] for entry in entries]
    print(f"time over Gmsh's: median {np.nanmedian(ratios):.1f}\n")


def scale() -> None:
    """Print the best of two times for tangled meshes, and for some with ten times the cells."""
    entries = []
    for case in SCALED:
        dim = 2 if case.part is poor.plate else 3
        counts, times = [], []
        for each in (case, replace(case, size=case.size / 10 ** (1 / dim))):
            with each.model(SEED):
                counts.append(len(gmsh.model.mesh.getElements(dim)[1][0]))
            quality, time = min((ours(each) for _ in range(2)), key=lambda run: run[1])
            assert quality > 0
            times.append(time)
        ratio = 10 * (times[1] / times[0]) / (counts[1] / counts[0])
        entry = {"mesh": str(case), "cells": counts[0], "seconds": times[0]}
        entries.append(entry | {"more": counts[1], "then": times[1], "for ten times": ratio})
    print(rows(entries))


if __name__ == "__main__":
    if sys.argv[1:]:
        with poor.CASES[int(sys.argv[1])].model(SEED) as dim:
            time = seconds(lambda: gmsh.model.mesh.optimize(sys.argv[2], niter=SWEEPS))
            print(worst(dim), time)
    else:
        for part in (poor.square, poor.cube):  # loads the kernels
            ours(poor.Case(part, 0.4, "lattice"))
            ours(poor.Case(part, 0.4, "split"))
        compare()
        scale()
