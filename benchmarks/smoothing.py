"""smooth() beside Gmsh's optimisers that only move nodes, and its time on ten times the cells."""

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


def worst(dim: int) -> float:
    """The least signed inverse condition number in the current model, by Gmsh itself."""
    cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
    return float(np.nan_to_num(gmsh.model.mesh.getElementQualities(cells, "minSICN")).min())


def ours(case: poor.Case, boundary: str) -> tuple[float, float]:
    """The worst cell after smooth(), and its seconds."""
    with case.model() as dim:
        mesh = poor.to_dolfinx(dim, MPI.COMM_SELF)
        try:
            time = seconds(lambda: tracemesh.smooth(mesh, boundary=boundary))
        except tracemesh.SolveError:
            return worst(dim), np.nan
        poor.place(np.asarray(mesh.geometry.input_global_indices) + 1, mesh.geometry.x)
        return worst(dim), time


def theirs(case: poor.Case, method: str) -> tuple[float, float]:
    """The same for one of Gmsh's methods."""
    with case.model() as dim:
        time = seconds(lambda: gmsh.model.mesh.optimize(method, niter=SWEEPS))
        return worst(dim), time
