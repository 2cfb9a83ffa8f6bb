"""The error of interpolating a field on each cell: sampled, or from recovered derivatives."""

import functools
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Array, Indices, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import call
from tracemesh.geometry.mesh.jacobians import determinants
from tracemesh.geometry.mesh.reference import basis_at, lagrange, mean_rule, slopes_at
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import partials
from tracemesh.metrics.fields import Field
from tracemesh.parallel import collective_errors

#: Simplices at a time, so that the work stays in the cache and memory does not grow with the mesh.
BATCH = 4096
#: A sampled error below this fraction of the field's value is round-off.
ROUND_OFF = 1e-12
#: By dimension, the orders that dense sampling adds to the quadrature, for up to a thousand points
#: per cell in P1; or to the element that represents the error of the gradient.
CLOSER = {"L2": {1: 40, 2: 40, 3: 14}, "H1": {1: 8, 2: 8, 3: 2}}
#: Dense sampling takes this many of a rank's cells, those with the most error, so that its cost is
#: bounded. A cell that hides a peak shows its tail, and so is among them. They are sampled a few at
#: a time.
CLOSE_CELLS, CLOSE_BATCH = 4096, 64
type _Cells = slice | Indices


def _batches(mesh: UserMesh) -> Iterator[slice]:
    count, size = len(mesh.own_cells), BATCH // mesh.splitting.count
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class _SlopeSquares:
    """The mean of ``|∇e|²`` over each cell, for fields of one degree. Cells count as affine."""

    def __init__(self, mesh: UserMesh, degree: int) -> None:
        cell = mesh.cell
        points, weights = mean_rule(cell.type, 2 * degree)
        slopes = slopes_at(lagrange(cell.type, degree), points)
        self._stiffness = np.einsum("q,qka,qlb->abkl", weights, slopes, slopes, optimize=True)
        centre = cell.corners.mean(axis=0, keepdims=True)
        self._corner_slopes = slopes_at(lagrange(cell.type, 1), centre)[0]

    def means(self, corners: Reals, nodal: Reals) -> Reals:
        """From each cell's corners, and the field's dofs with the cells along the last axis."""
        J = corners.transpose(0, 2, 1) @ self._corner_slopes
        inverse = np.linalg.inv(J)
        moments = np.einsum("kc,abkc->cab", nodal.conj(), self._stiffness @ nodal).real
        return np.einsum("cab,cab->c", moments, inverse @ inverse.transpose(0, 2, 1))


class _Sampling:
    """A formula's error at one set of points in each cell, of ``extra`` orders above the usual."""

    def __init__(self, mesh: UserMesh, formula: Any, degree: int, norm: str, extra: int) -> None:
        self._mesh, self._formula, element = mesh, formula, lagrange(mesh.cell.type, degree)
        # One order more than the square of the error's leading term needs.
        self._points, self._weights = mean_rule(mesh.cell.type, 2 * degree + 3 + extra)
        self._slopes = _SlopeSquares(mesh, degree + 2 + extra) if norm == "H1" else None
        if self._slopes:  # the error is interpolated, and then differentiated
            self._points = lagrange(mesh.cell.type, degree + 2 + extra).points
        samples = np.vstack([element.points, self._points])
        self._node_weights = mesh.cell.node_weights(samples).T
        #: Takes the samples on a cell to the error at its quadrature points.
        self._to_error = np.vstack([-basis_at(element, self._points).T, np.eye(len(self._points))])
        self._expression = None
        if isinstance(formula, ufl.core.expr.Expr):
            self._expression = jit.expression(mesh.comm, formula, samples)

    def _samples(self, nodes: Reals, batch: _Cells) -> Array:
        """Values of shape ``(components, cells, samples)``. For UFL, the mesh must be in place."""
        mesh, cells = self._mesh, self._mesh.own_cells[batch]
        shape = len(cells), len(self._to_error)
        if self._expression is not None:
            values = self._expression.eval(mesh.dolfinx, cells)
            return values.reshape(*shape, -1).transpose(2, 0, 1)
        if not callable(self._formula):  # a constant
            return np.zeros((1, *shape))
        points = np.zeros((3, *shape))
        by_axis = np.ascontiguousarray(nodes.take(mesh.cell_nodes[batch], 0).transpose(2, 0, 1))
        for along, out in zip(by_axis, points, strict=False):
            np.matmul(along, self._node_weights, out=out)
            # Round-off must not put a point outside the domain, where a table of data ends.
            np.clip(out, along.min(), along.max(), out=out)
        return call(self._formula, points.reshape(3, -1)).reshape(-1, *shape)

    def _means(self, errors: Array, frame: Frame, batch: _Cells) -> Reals:
        """Each component's mean square over each cell, from its error at the points."""
        if self._slopes:
            corners = frame.x[self._mesh.corners[batch]]
            return np.array([self._slopes.means(corners, each.T) for each in errors])
        mesh, values, nodes = self._mesh, abs(errors) ** 2, frame.nodes
        if mesh.cell.is_affine:
            return values @ self._weights
        sizes = determinants(mesh.cell, nodes.take(mesh.cell_nodes[batch], 0), self._points)
        return (values * sizes) @ self._weights / (sizes @ self._weights)

    def squares(self, frame: Frame, weights: Reals, batches: Iterable[_Cells]) -> Reals:
        """As :meth:`SampledError.squares` on the cells of these batches, and 0 on the others."""
        mesh, means = self._mesh, np.zeros(len(frame.cell_volumes))
        # A callable may read a function on the user's mesh, which must then not move.
        placed = nullcontext() if self._expression is None else mesh.placed(frame.nodes)
        with placed, collective_errors(mesh.comm), np.errstate(all="ignore"):
            for batch in batches:
                samples = self._samples(frame.nodes, batch)
                errors = samples @ self._to_error
                squares = self._means(errors, frame, batch)
                sizes = abs(errors).max(axis=2) ** 2 if self._slopes else squares
                # A formula need not be finite between the vertices, as behind a curved boundary.
                counts = np.isfinite(squares) & (sizes > (ROUND_OFF * abs(samples[:, :, 0])) ** 2)
                means[batch] = np.sum(np.where(counts, squares, 0) * weights[:, None] ** 2, axis=0)
        return means * frame.cell_volumes


class SampledError:
    """The error of a formula, which can be read anywhere: so it is measured, not modelled."""

    def __init__(self, mesh: UserMesh, formula: Any, degree: int, norm: str) -> None:
        self._mesh, self._norm = mesh, norm
        self._sampling = functools.cache(functools.partial(_Sampling, mesh, formula, degree, norm))

    def squares(self, frame: Frame, weights: Reals, *, closely: bool = False) -> Reals:
        """The integral over each cell of the weighted components' squared error. Collective.

        ``closely`` also finds what is far narrower than a cell, at many times the cost.
        """
        squares = self._sampling(0).squares(frame, weights, _batches(self._mesh))
        if closely:
            worst = np.argsort(squares)[-CLOSE_CELLS:]
            batches = (worst[i : i + CLOSE_BATCH] for i in range(0, len(worst), CLOSE_BATCH))
            close = self._sampling(CLOSER[self._norm][self._mesh.dim])
            squares[worst] = close.squares(frame, weights, batches)[worst]
        return squares


class _AffineTaylor:
    """The interpolation error of Taylor's term of order p + 1 on straight simplices.

    The term is fixed by its values along as many steps as there are partials, so only those are
    evaluated. For P1 the error is ``-eᵀ H e / 8`` at the middle of each edge ``e``.
    """

    def __init__(self, mesh: UserMesh, degree: int) -> None:
        self._order, d = degree + 1, mesh.dim
        element, higher = (lagrange(mesh.cell.type, p) for p in (degree, degree + 1))
        steps = np.array(
            [np.bincount(a, minlength=d) for a in partials.axes(d, self._order)], float
        )
        #: Takes a cell's corners to those steps.
        self._to_steps = np.column_stack([-steps.sum(axis=1), steps])

        def taylor(points: Reals) -> Reals:
            return partials.taylor_terms(points.T, self._order).T

        missed = taylor(higher.points) - basis_at(element, higher.points) @ taylor(element.points)
        from_steps = missed @ np.linalg.inv(taylor(steps))
        corner_weights = mesh.cell.corner_weights(higher.points)
        #: Takes the term's value for each corner's derivatives, along each step, to the nodes.
        self._to_nodes = np.einsum("kv,ks->kvs", corner_weights, from_steps).reshape(
            len(missed), -1
        )

    def errors(self, corners: Reals, derivatives: Reals) -> Reals:
        """A row for each node of degree p + 1, from arrays with the axes entry, corner and cell."""
        terms = partials.taylor_terms(self._to_steps @ corners, self._order)
        along_steps = np.einsum("mvc,msc->vsc", derivatives, terms)
        return self._to_nodes @ along_steps.reshape(-1, corners.shape[2])


class _MappedTaylor:
    """That error on quadrilaterals and hexahedra, whose elements represent part of that term."""

    def __init__(self, mesh: UserMesh, degree: int) -> None:
        self._order, cell = degree + 1, mesh.cell
        element, higher = (lagrange(cell.type, p) for p in (degree, degree + 1))
        weights = cell.corner_weights(np.vstack([higher.points, element.points]))
        #: Takes a cell's corners to the steps from its centre to the nodes of both elements.
        self._to_steps = weights - 1 / len(cell.corners)
        self._to_error = np.hstack([np.eye(higher.dim), -basis_at(element, higher.points)])
        self._corner_weights = weights[: higher.dim]

    def errors(self, corners: Reals, derivatives: Reals) -> Reals:
        """As :meth:`_AffineTaylor.errors`."""
        missed = self._to_error @ partials.taylor_terms(self._to_steps @ corners, self._order)
        return np.einsum("mkc,mkc->kc", self._corner_weights @ derivatives, missed)


class RecoveredError:
    """The error of a discrete field of degree p, as a continuous field of degree p + 1.

    At each node of that higher space, it is the interpolation error of Taylor's term of order
    p + 1, with the derivatives that the field has at that node. Curved cells count as straight.
    """

    def __init__(self, mesh: UserMesh, field: Field, degree: int, norm: str) -> None:
        self._mesh, self._field, self._order = mesh, field, degree + 1
        self._taylor = (_AffineTaylor if mesh.cell.is_simplex else _MappedTaylor)(mesh, degree)
        points, weights = mean_rule(mesh.cell.type, 2 * self._order)
        basis = basis_at(lagrange(mesh.cell.type, self._order), points)
        self._mass = basis.T * weights @ basis
        self._slopes = _SlopeSquares(mesh, self._order) if norm == "H1" else None

    def _nodal_values(
        self, frame: Frame, shapes: Reals | None = None
    ) -> Iterator[Iterator[tuple[slice, Reals]]]:
        """For each component, batches of cells with the error at their nodes, a row a node."""
        mesh, field = self._mesh, self._field

        def recover(at: Frame) -> Reals:
            return field.derivatives(at, self._order) * field.signal_range(at)

        def batches(derivatives: Reals) -> Iterator[tuple[slice, Reals]]:
            for batch in _batches(mesh):
                corners = mesh.corners[batch].T
                if shapes is None:
                    places = coordinates.take(corners, 1)
                else:
                    places = (shapes[batch] @ frame.resolution.unstretching).T
                yield batch, self._taylor.errors(places, derivatives.take(corners, 1))

        coordinates = np.ascontiguousarray(frame.unstretched.T)
        components = field.derived(frame, "signed derivatives", recover).transpose(1, 2, 0)
        return map(batches, np.ascontiguousarray(components))

    def on_cells(self, frame: Frame) -> Iterator[Reals]:
        """For each component, its dof values on each cell. Collective."""
        for batches in self._nodal_values(frame):
            values = np.empty((len(frame.cell_volumes), len(self._mass)))
            for batch, nodal in batches:
                values[batch] = nodal.T
            yield values

    def squares(self, frame: Frame, weights: Reals, shapes: Reals | None = None) -> Reals:
        """As :meth:`SampledError.squares`. The field's own weights are in its derivatives.

        With ``shapes``, each cell is taken to be filled with copies of a cell with those corners.
        """
        means = np.zeros(len(frame.cell_volumes))
        for weight, batches in zip(weights, self._nodal_values(frame, shapes), strict=True):
            for batch, nodal in batches:
                if self._slopes:
                    corners = (
                        frame.x[self._mesh.corners[batch]] if shapes is None else shapes[batch]
                    )
                    means[batch] += weight**2 * self._slopes.means(corners, nodal)
                else:
                    means[batch] += weight**2 * np.einsum("kc,kc->c", nodal, self._mass @ nodal)
        return means * frame.cell_volumes
