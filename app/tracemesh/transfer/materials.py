"""Warns of cell data whose jumps the mesh is about to move."""

from collections.abc import Sequence

import dolfinx
import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import warn
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.parallel import global_any, global_max, global_min
from tracemesh.transfer.components import components

#: A formula is that of several materials if one jump is this fraction of its range. A smooth one
#: has small jumps everywhere, and moves no interface.
STEEP = 0.5
#: A jump below this fraction of the data's size is round-off.
ROUND_OFF = 1e-10


def _has_interface(mesh: UserMesh, values: Reals, loose: Mask, *, is_formula: bool) -> bool:
    """Whether data on the simplices jump, at a loose facet, from one plateau to another.

    A history variable, such as a plastic strain, rises from its plateau through other values.
    """
    grid = mesh.grid
    high, low = global_max(grid.comm, values), global_min(grid.comm, values)
    inner, jumps = grid.neighbours >= 0, abs(grid.across(values) - values[:, None])
    is_jump = inner & (jumps > ROUND_OFF * max(high, -low))
    # A plateau has an inner vertex that no jump touches, and reaches as far as its value does.
    is_touched = grid.mark(grid.facet_nodes(*np.nonzero(is_jump)).ravel()) | grid.outer
    on_plateau = ~is_touched[grid.cells].all(axis=1)
    for _ in range(grid.dim):
        on_plateau |= (inner & ~is_jump & (grid.across(on_plateau.astype(int)) > 0)).any(axis=1)
    is_interface = on_plateau[:, None] & (grid.across(on_plateau.astype(int)) > 0)
    if is_formula:
        is_interface |= jumps > STEEP * (high - low)
    return global_any(grid.comm, is_jump & is_interface & loose)


def warn_of_jumps(
    mesh: UserMesh,
    functions: Sequence[dolfinx.fem.Function],
    loose: Mask,
    *,
    are_formulas: bool = False,
) -> None:
    """``loose`` masks each simplex's facets that do not keep their shape. Collective."""
    for function in functions:
        element, space = function.ufl_element(), function.function_space
        is_cellwise = not element.is_quadrature and element.embedded_superdegree == 0
        if not (is_cellwise and space.mesh is mesh.dolfinx):
            continue
        parts = (mesh.by_simplex(part.read()[:, 0]) for part in components(mesh, function, 0))
        if any(_has_interface(mesh, part, loose, is_formula=are_formulas) for part in parts):
            warn(
                f"The DG0 function '{function.name}' jumps across facets that are free to move, "
                "so that interface will be distorted: pass the materials to MeshMover as cell_tags."
            )
