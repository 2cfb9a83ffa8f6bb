"""Refinement by DOLFINx's ``refine``, as the rival of moving."""

import dolfinx
import numpy as np

Function = dolfinx.fem.Function


def refined(mesh: dolfinx.mesh.Mesh, marked: np.ndarray) -> dolfinx.mesh.Mesh:
    """A new mesh, in which the cells of a mask are split."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, 1)
    cells = np.flatnonzero(marked).astype(np.int32)
    edges = dolfinx.mesh.compute_incident_entities(mesh.topology, cells, dim, 1)
    return dolfinx.mesh.refine(mesh, edges)[0]


def worst(indicators: Function, share: float) -> np.ndarray:
    """A mask of the cells with the greatest indicators: about this fraction of each rank's."""
    values, comm = indicators.x.array, indicators.function_space.mesh.comm
    return values >= comm.allreduce(np.quantile(values, 1 - share)) / comm.size


def copier(target: dolfinx.fem.FunctionSpace, source: dolfinx.fem.FunctionSpace):
    """What interpolates functions from a space on one mesh into a space on another."""
    cells = np.arange(len(target.dofmap.list), dtype=np.int32)
    owners = dolfinx.fem.create_interpolation_data(target, source, cells, 1e-8)

    def copy(old: Function, new: Function | None = None) -> Function:
        new = Function(target) if new is None else new
        new.interpolate_nonmatching(old, cells, owners)
        new.x.scatter_forward()
        return new

    return copy
