"""The error of interpolating a field on each cell: sampled, or from recovered derivatives."""

import functools
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import basix
import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid, barycentric
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import partials
from tracemesh.metrics.fields import Field, call
from tracemesh.parallel import collective_errors

#: Cells at a time, so that the work stays in the cache and memory does not grow with the mesh.
BATCH = 4096
#: A sampled error below this share of the field's value is round-off.
ROUND_OFF = 1e-12


@functools.cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The element that DOLFINx calls ``("Lagrange", degree)``."""
    cell = (basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 2]
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def _basis(dim: int, degree: int, points: Reals) -> Reals:
    """The basis at points of the reference cell, of shape ``(points, functions)``."""
    return lagrange(dim, degree).tabulate(0, points)[0, :, :, 0]


def barycentric_nodes(dim: int, degree: int) -> Reals:
    """The barycentric coordinates of an element's nodes."""
    return barycentric(lagrange(dim, degree).points)


def _quadrature(dim: int, exactness: int) -> tuple[Reals, Reals]:
    """Points, and weights that give the mean over a cell."""
    points, weights = basix.make_quadrature(lagrange(dim, 1).cell_type, exactness)
    return points, weights / weights.sum()


def _batches(grid: Grid) -> Iterator[slice]:
    count = len(grid.cells)
    return (slice(start, min(start + BATCH, count)) for start in range(0, count, BATCH))


class SampledError:
    """The error of a formula, which can be read anywhere: so this is no model, but a measure."""

    def __init__(self, mesh: UserMesh, formula: Any, degree: int) -> None:
        self._mesh, self._grid, self._formula, d = mesh, mesh.grid, formula, mesh.dim
        # One order more than the square of the error's leading term needs.
        points, self._weights = _quadrature(d, 2 * degree + 3)
        samples = np.vstack([lagrange(d, degree).points, points])
        self._barycentric = barycentric(samples).T
        #: Takes the samples on a cell to the error at its quadrature points.
        self._to_error = np.vstack([-_basis(d, degree, points).T, np.eye(len(points))])
        self._expression = None
        if isinstance(formula, ufl.core.expr.Expr):
            self._expression = jit.expression(mesh.comm, formula, samples)

    def _samples(self, x: Reals, batch: slice) -> Reals:
        """Values of shape ``(components, cells, samples)``. For UFL, the mesh must be at ``x``."""
        grid, shape = self._grid, (batch.stop - batch.start, len(self._to_error))
        if self._expression is not None:
            cells = np.arange(batch.start, batch.stop, dtype=np.int32)
            return (
                self._expression.eval(self._mesh.dolfinx, cells)
                .reshape(*shape, -1)
                .transpose(2, 0, 1)
            )
        if not callable(self._formula):  # a constant
            return np.zeros((1, *shape))
        points = np.zeros((3, *shape))
        corners = np.ascontiguousarray(x.take(grid.cells[batch], 0).transpose(2, 0, 1))
        for along, out in zip(corners, points, strict=False):
            # Round-off must not put a point outside the domain, where a table of data ends.
            np.clip(along @ self._barycentric, along.min(), along.max(), out=out)
        return call(self._formula, points.reshape(3, -1)).reshape(-1, *shape)

    def squares(self, frame: Frame) -> Reals:
        """The integral of the squared error over each cell. Collective."""
        grid, means = self._grid, np.zeros(len(frame.volumes))
        # A callable may read a function on the user's mesh, which must then stand still.
        placed = nullcontext() if self._expression is None else self._mesh.placed(frame.x)
        with placed, collective_errors(grid.comm), np.errstate(all="ignore"):
            for batch in _batches(grid):
                samples = self._samples(frame.x, batch)
                squares = (samples @ self._to_error) ** 2 @ self._weights
                # A formula need not be finite between the vertices, as behind a curved wall.
                counts = np.isfinite(squares) & (squares > (ROUND_OFF * samples[:, :, 0]) ** 2)
                means[batch] = np.where(counts, squares, 0).sum(axis=0)
        return means * frame.volumes


class RecoveredError:
    """The error of a discrete field of degree p, as a continuous field of degree p + 1.

    At each node of that higher space, it is the interpolation error of Taylor's term of order
    p + 1, with the derivatives that the field has at that node. For P1 that is ``-eᵀ H e / 8``
    at the middle of each edge ``e``.
    """

    def __init__(self, mesh: UserMesh, field: Field, degree: int) -> None:
        self._grid, self._field, self._order, d = mesh.grid, field, degree + 1, mesh.dim
        nodes, higher_nodes = lagrange(d, degree).points, lagrange(d, degree + 1).points
        # Taylor's term is fixed by its values along as many steps as there are partials.
        steps = np.array(
            [np.bincount(a, minlength=d) for a in partials.axes(d, self._order)], float
        )
        #: Takes a cell's corners to those steps.
        self._to_steps = np.column_stack([-steps.sum(axis=1), steps])

        def taylor(points: Reals) -> Reals:
            return partials.taylor_terms(points.T, self._order).T

        missed = taylor(higher_nodes) - _basis(d, degree, higher_nodes) @ taylor(nodes)
        from_steps = missed @ np.linalg.inv(taylor(steps))
        shares = barycentric_nodes(d, self._order)
        #: Takes the term's value for each corner's derivatives, along each step, to the nodes.
        self._to_nodes = np.einsum("kv,ks->kvs", shares, from_steps).reshape(len(missed), -1)
        points, weights = _quadrature(d, 2 * self._order)
        basis = _basis(d, self._order, points)
        self._mass = basis.T * weights @ basis

    def _nodal_values(self, frame: Frame) -> Iterator[Iterator[tuple[slice, Reals]]]:
        """For each component, batches of cells with the error at their nodes, a row a node."""
        grid, field = self._grid, self._field

        def recover(at: Frame) -> Reals:
            return field.derivatives(at, self._order) * field.range(at)

        def batches(derivatives: Reals) -> Iterator[tuple[slice, Reals]]:
            for batch in _batches(grid):
                corners = grid.cells[batch].T
                steps = self._to_steps @ coordinates.take(corners, 1)
                terms = partials.taylor_terms(steps, self._order)
                along_steps = np.einsum("mvc,msc->vsc", derivatives.take(corners, 1), terms)
                yield batch, self._to_nodes @ along_steps.reshape(-1, corners.shape[1])

        coordinates = np.ascontiguousarray(frame.unstretched.T)
        components = field.derived(frame, "signed derivatives", recover).transpose(1, 2, 0)
        return map(batches, np.ascontiguousarray(components))

    def on_cells(self, frame: Frame) -> Iterator[Reals]:
        """For each component, its dof values on each cell. Collective."""
        for batches in self._nodal_values(frame):
            values = np.empty((len(frame.volumes), len(self._mass)))
            for batch, nodal in batches:
                values[batch] = nodal.T
            yield values

    def squares(self, frame: Frame) -> Reals:
        """The integral of the squared error over each cell. Collective."""
        means = np.zeros(len(frame.volumes))
        for batches in self._nodal_values(frame):
            for batch, nodal in batches:
                means[batch] += np.einsum("kc,kc->c", nodal, self._mass @ nodal)
        return means * frame.volumes
