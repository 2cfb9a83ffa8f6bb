"""The cell size that penalties and stabilisation need on thin cells."""

from collections.abc import Sequence

import dolfinx
import ufl
from ufl.core.expr import Expr

from tracemesh.errors import InputError
from tracemesh_forms.cells import chord


def cell_width(mesh: dolfinx.mesh.Mesh, direction: Expr | Sequence[float | Expr]) -> Expr:
    """Return the width of each cell along a direction, for penalties and stabilisation.

    Use it in place of ``CellDiameter``, which is far too large on anisotropic cells. It is the
    length of the longest segment in the cell that is parallel to the direction. Along a facet
    normal, that never exceeds the cell's height over the facet.

    Args:
        mesh: Any mesh that :class:`MeshMover` accepts.
        direction: A vector of any length, such as ``FacetNormal(mesh)``, a velocity, or ``(1, 0)``.

    Returns:
        A scalar UFL expression, which remains valid as the mesh moves.

    Raises:
        InputError: If ``direction`` is not a vector of the mesh's dimension.

    Example:
        >>> h = tracemesh.cell_width(mesh, ufl.FacetNormal(mesh))
        >>> penalty = 20 / h * u * ufl.TestFunction(V) * ufl.ds
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"cell_width takes a DOLFINx mesh first, not a {type(mesh).__name__}.")
    inverse, vector = ufl.JacobianInverse(mesh), None
    if isinstance(direction, Expr):
        vector = direction
    elif hasattr(direction, "__len__") and not isinstance(direction, str):
        vector = ufl.as_vector([c if isinstance(c, Expr) else float(c) for c in direction])
    if vector is None or vector.ufl_shape != inverse.ufl_shape[1:]:
        raise InputError(
            f"The direction must be a vector of {inverse.ufl_shape[1]} components, such as "
            "FacetNormal(mesh)."
        )
    is_simplex = mesh.topology.cell_type.name in ("interval", "triangle", "tetrahedron")
    return chord(inverse, vector, is_simplex=is_simplex)
