"""The exact geometry of boundaries, as the zero sets of the user's formulas."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh import formulas, tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.native.kernels import pointwise
from tracemesh.parallel import collective_errors, global_any, refuse

#: A first vertex may lie so many facet lengths off its shape, as after a polygon was refined.
GREATEST_OFFSET = 0.25
#: A vertex that has moved is still on its shape, within this fraction of its cells' width.
STILL_ON = 0.01
#: The step of the central differences, and the accuracy of a projection, in facet lengths.
DIFFERENCE, ACCURACY = 1e-4, 1e-10
#: Newton's method takes two or three steps, and more only beside a kink of the formula.
NEWTON_STEPS = 20

#: Gives a formula's value at points of shape ``(n, d)``. Collective.
LevelSet = Callable[[Reals], Reals]


def _from_ufl(grid: Grid, tag: int, formula: Expr) -> LevelSet:
    formula = ufl.algorithms.expand_derivatives(formula)
    geometry = extract_type(formula, ufl.classes.GeometricQuantity)
    if (
        formula.ufl_shape
        or extract_type(formula, ufl.classes.FormArgument)
        or not all(isinstance(part, ufl.SpatialCoordinate) for part in geometry)
    ):
        raise InputError(
            f"surfaces[{tag}] must be a scalar formula of the coordinates alone. A Function would "
            "move with the mesh: pass a callable of x, or a UFL expression of SpatialCoordinate."
        )
    constants = {
        each: ufl.as_tensor(each.value.real.tolist()) if each.ufl_shape else float(each.value.real)
        for each in extract_constants(formula)
    }

    def at(point: Expr) -> Expr:
        spare = [0] * (max((x.ufl_shape[0] for x in geometry), default=0) - grid.dim)
        return ufl.replace(
            formula, constants | dict.fromkeys(geometry, ufl.as_vector([*point, *spare]))
        )

    return lambda points: pointwise(grid.comm, at, points)


def _from_callable(grid: Grid, tag: int, formula: Callable[[Reals], Reals]) -> LevelSet:
    def level(points: Reals) -> Reals:
        with collective_errors(grid.comm), np.errstate(all="ignore"):
            x = np.pad(points, [(0, 0), (0, 3 - grid.dim)]).T.copy()
            values = np.asarray(formula(x)) if len(points) else np.empty(0)
            if values.dtype.kind not in "fiu" or values.shape != (len(points),):
                raise InputError(
                    f"surfaces[{tag}] must take x of shape (3, n) and return n real numbers that "
                    f"are zero on the boundary, but it gave {values.dtype} of shape {values.shape}."
                )
        return values

    return level


class ExactGeometry:
    """The boundaries that ``surfaces`` names. Every call is collective."""

    def __init__(self, mesh: UserMesh, surfaces: Any, facet_tags: tags.MeshTags | None) -> None:
        self._grid = grid = mesh.grid
        self._formulas = surfaces
        #: For each boundary: its tag, its formula, and a mask of its owned nodes.
        self._sides: list[tuple[int, LevelSet, Mask]] = []
        usage = "surfaces must map facet tags to formulas, such as {5: lambda x: x[0]**2 - x[1]}."
        if not isinstance({} if surfaces is None else surfaces, Mapping):
            raise InputError(usage)
        for tag, formula in (surfaces or {}).items():
            formula = formulas.on_mesh(mesh.dolfinx, formula, f"surfaces[{tag}]")
            if not isinstance(tag, int | np.integer) or not callable(formula):
                raise InputError(usage)
            nodes = tags.tagged_nodes(mesh, facet_tags, tag)[: grid.owned]
            read = _from_ufl if isinstance(formula, Expr) else _from_callable
            self._sides.append((int(tag), read(grid, int(tag), formula), nodes))
        self.tags = [tag for tag, _, _ in self._sides]

    def _steps(self, level: LevelSet, points: Reals, lengths: Reals) -> tuple[Reals, Reals]:
        """The unit normal at each point, and the distance along it to the zero set."""
        d, spacings = self._grid.dim, DIFFERENCE * lengths[:, None]
        stencil = np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        probes = points[:, None] + spacings[:, :, None] * stencil
        values = level(probes.reshape(-1, d)).reshape(len(points), len(stencil))
        gradients = (values[:, 1 : d + 1] - values[:, d + 1 :]) / (2 * spacings)
        slopes = np.linalg.norm(gradients, axis=1)
        with np.errstate(all="ignore"):
            return gradients / slopes[:, None], -values[:, 0] / slopes

    def check(self, x: Reals, sliding: Mask, lengths: Reals) -> None:
        """Refuse a formula whose zero set is not its boundary, at the owned nodes that slide.

        ``lengths`` are those of the facets at each owned node.
        """
        for tag, level, on_side in self._sides:
            points, reach = x[: self._grid.owned][on_side & sliding], lengths[on_side & sliding]
            normals, distances = self._steps(level, points, reach)
            across = normals * (2 * abs(distances) + DIFFERENCE * reach)[:, None]
            changes_sign = np.sign(level(points - across)) * np.sign(level(points + across)) < 0
            refuse(
                self._grid.comm,
                ~(changes_sign & (abs(distances) <= GREATEST_OFFSET * reach)),
                points.copy,
                f"surfaces[{tag}] is not zero, or does not change sign, at {{count}} vertices of "
                f"facet tag {tag}, for example at {{where}}: check the tag and the formula.",
            )

    def holding(self, frame: Frame, input_x: Reals) -> dict[int, Any]:
        """The formulas of the boundaries that no displacement has moved off them, by tag."""
        grid, found = self._grid, {}
        has_moved = (frame.x != input_x).any(axis=1)[: grid.owned]
        widths = (frame.patches / grid.valence) ** (1 / grid.dim)
        for tag, level, on_side in self._sides:
            nodes = np.flatnonzero(on_side & has_moved)
            distances = self._steps(level, frame.x[nodes], widths[nodes])[1]
            if not global_any(grid.comm, ~(abs(distances) <= STILL_ON * widths[nodes])):
                found[tag] = self._formulas[tag]
        return found

    def offsets(self, points: Reals, sides: Indices, lengths: Reals) -> Reals:
        """The step from each point to its boundary, numbered from 1, for nearby points."""
        steps = np.zeros_like(points)
        for number, (_tag, level, _nodes) in enumerate(self._sides, 1):
            rows = np.flatnonzero(sides == number)
            normals, distances = self._steps(level, points[rows], lengths[rows])
            steps[rows] = normals * distances[:, None]
        return steps

    def project(self, points: Reals, nodes: Indices, lengths: Reals, barred: Reals) -> Reals:
        """The points of these owned nodes, moved onto all their boundaries.

        ``barred`` is the projector onto the normal of any other boundary that a point is on.
        """
        points = points.copy()
        for _ in range(NEWTON_STEPS if self._sides else 0):
            # The least step that reaches each boundary's tangent plane, from its normal equations.
            matrices, loads = barred.copy(), np.zeros_like(points)
            for _tag, level, on_side in self._sides:
                rows = np.flatnonzero(on_side[nodes])
                normals, distances = self._steps(level, points[rows], lengths[rows])
                matrices[rows] += normals[:, :, None] * normals[:, None, :]
                loads[rows] += normals * distances[:, None]
            inverses = np.linalg.pinv(np.nan_to_num(matrices), 1e-6, hermitian=True)
            steps = np.einsum("nab,nb->na", inverses, loads)
            points += steps
            round_off = 1e-14 * abs(points).max(axis=1)
            going = np.linalg.norm(steps, axis=1) > ACCURACY * lengths + round_off
            if not global_any(self._grid.comm, going):
                break
        return points
