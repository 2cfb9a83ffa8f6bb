"""Warns of cell data whose jumps the mesh is about to move."""

import warnings
from collections.abc import Sequence

import dolfinx
import numpy as np

from tracemesh.arrays import Mask
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any, global_max, global_min, global_sum
from tracemesh.transfer.components import components

#: Data are those of materials if this share of the facets have no jump, or if one jump is this
#: share of their range. A smooth field has small jumps everywhere, and moves no interface.
EVEN, STEEP = 0.5, 0.5
#: A jump below this share of the data's size is round-off.
ROUND_OFF = 1e-10


def _jumps_at(mesh: UserMesh, function: dolfinx.fem.Function, loose: Mask) -> bool:
    grid, found = mesh.grid, False
    inner = grid.neighbours >= 0
    for component in components(mesh, function, 0):
        values = mesh.by_simplex(component.read()[:, 0])
        high, low = global_max(grid.comm, values), global_min(grid.comm, values)
        jumps = abs(grid.across(values) - values[:, None])
        jumps *= inner & (jumps > ROUND_OFF * max(high, -low))
        within_cells = inner & (mesh.splitting.sides() < 0)
        uneven, count = global_sum(
            grid.comm, [np.count_nonzero(jumps), np.sum(inner & ~within_cells)]
        )
        least = 0 if uneven < (1 - EVEN) * count else STEEP * (high - low)
        found |= global_any(grid.comm, jumps[loose] > least)
    return found


def warn_of_jumps(mesh: UserMesh, functions: Sequence[dolfinx.fem.Function], loose: Mask) -> None:
    """``loose`` masks each simplex's facets that do not keep their shape. Collective."""
    for function in functions:
        element, space = function.ufl_element(), function.function_space
        is_cellwise = not element.is_quadrature and element.embedded_superdegree == 0
        if is_cellwise and space.mesh is mesh.dolfinx and _jumps_at(mesh, function, loose):
            warnings.warn(
                f"The DG0 function '{function.name}' jumps across facets that the mover does not "
                "hold, so the mesh will leave that interface: pass the materials to MeshMover as "
                "cell_tags.",
                stacklevel=3,
            )
