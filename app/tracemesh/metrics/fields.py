"""Turns a Function, a UFL expression or a callable into values and derivatives at vertices."""

import functools
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh import formulas, functions
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import degrees, noise, partials, quadrature
from tracemesh.parallel import collective_errors, global_max, refuse


class Field:
    """A user's field on a mesh, with one column for each component. Every call is collective.

    A complex component counts as two real ones. With ``balanced``, each component's derivatives
    are taken over its own range, and else over the greatest.

    Attributes:
        functions: The UFL counts of the functions in the field. Without any, it is a formula
            that can be evaluated on any mesh.
        is_complex: Whether it has complex values. Known for a callable once it has been read.
        degree: Its polynomial degree, or 1 for a formula.
    """

    def __init__(self, mesh: UserMesh, source: Any, *, balanced: bool = False) -> None:
        source = formulas.on_mesh(mesh.dolfinx, source, "The metric's field")
        self._mesh, self._grid, self.source = mesh, mesh.grid, source
        self._balanced, self._quantities = balanced, list[Any]()
        self._reader: functions.VertexReader | None = None
        self._values: dolfinx.fem.Expression | None = None
        self._at_centres: dolfinx.fem.Expression | None = None
        self._derivatives: dict[int, dolfinx.fem.Expression] = {}  # by order
        self._has_own_slopes = False
        self._rule: tuple[Reals, Reals] | None = None  # the points and weights of quadrature data
        self.functions: set[int] = set()
        self.degree, self.is_complex = 1, False
        if isinstance(source, ufl.core.expr.Expr):
            self._prepare(source)

    def _prepare(self, source: Any) -> None:
        mesh = self._mesh
        if any(d is not mesh.dolfinx.ufl_domain() for d in ufl.domain.extract_domains(source)):
            raise InputError(
                "The metric's field is defined on another mesh: interpolate it onto the mesh to be "
                "moved, or pass a callable."
            )
        if ufl.algorithms.extract_arguments(source) or source.ufl_free_indices:
            raise InputError(
                "The metric's field contains a test or trial function, or a free index."
            )
        coefficients = ufl.algorithms.extract_coefficients(source)
        self.is_complex = np.issubdtype(jit.scalar_type(source), np.complexfloating)
        self._quantities = degrees.quantities(source)
        self.functions = {function.count() for function in coefficients}
        if rules := [r for f in coefficients for r in quadrature.rules(f.ufl_element())]:
            self._rule = quadrature.common(rules)
            self._values = self._compiled(source, self._rule[0])
            return
        self.degree = min(degrees.by_degree(source))
        self._has_own_slopes = any(f.ufl_element().embedded_superdegree > 1 for f in coefficients)
        if functions.VertexReader.can_read(source):
            self._reader = functions.VertexReader(mesh, source)
        else:
            self._values = self._compiled(source, mesh.cell.corners)

    def _compiled(self, expression: Any, points: Reals) -> dolfinx.fem.Expression:
        return jit.expression(self._grid.comm, expression, points)

    def lives_on_starting_mesh(self, frame: Frame) -> bool:
        """Whether the field is known only as it was when the move began."""
        return bool(self.functions) and self.functions.isdisjoint(frame.formulas)

    def derived(self, frame: Frame, name: str, compute: Callable[[Frame], Reals]) -> Reals:
        """A quantity derived from the field, at the nodes of any frame.

        A discrete field is differentiated on its own mesh: sampled on a finer one, its
        curvature would sit on the old edges.
        """
        if self.lives_on_starting_mesh(frame):
            return frame.sample((self, name), compute)
        return compute(frame)

    def _call(self, x: Reals) -> Reals:
        grid = self._grid
        points = np.zeros((3, len(x)))
        points[: grid.dim] = x.T
        with collective_errors(grid.comm):
            values = formulas.call(self.source, points).T if len(x) else None
        width, is_complex = global_max(
            grid.comm, [[0, 0] if values is None else [values.shape[1], np.iscomplexobj(values)]], 0
        )
        self.is_complex = bool(is_complex)
        rows = np.empty((0, int(width))) if values is None else values
        return functions.as_reals(rows.astype(complex) if is_complex else rows)

    def values(self, frame: Frame, check: Callable[[Reals, Indices], None] | None = None) -> Reals:
        """Values at the nodes. ``check(values, nodes)`` sees them before any averaging."""
        grid = self._grid
        nodes: Indices = np.arange(grid.size)
        if self._reader is not None:
            values = self._reader.values()
        elif self._values is not None:
            nodes, width = self._mesh.corners.ravel(), self._values.value_size
            values = functions.evaluate(self._mesh, self._values, frame.nodes)
            if self._rule is not None:
                at_points = values.reshape(len(values), len(self._rule[1]), width)
                # What must pass a check, such as being positive, is not extrapolated.
                values = (
                    quadrature.to_corners(self._mesh.cell, *self._rule, linear=check is None)
                    @ at_points
                )
            values = functions.as_reals(values.reshape(len(nodes), width))
        elif callable(self.source):
            values = grid.fill_ghosts(self._call(frame.x[: grid.owned]))
        else:
            values = np.tile(np.ravel(self.source).astype(float), (grid.size, 1))
        self._check_finite(values, lambda: frame.x[nodes])
        if check:
            check(values, nodes)
        if self._values is not None:
            values = functions.corner_mean(self._mesh, values, frame.cell_volumes)
        return values

    def nodal_values(self, frame: Frame) -> Reals:
        """The values at the nodes, cached for each frame."""
        return frame.once((self, "values"), lambda: self.values(frame))

    def on_cells(self, frame: Frame) -> Reals:
        """Values at the centres of the user's cells."""
        mesh = self._mesh
        centres = frame.x[mesh.corners].mean(axis=1)
        if isinstance(self.source, ufl.core.expr.Expr):
            if self._at_centres is None:
                points = self._rule[0] if self._rule else mesh.cell.corners.mean(axis=0)[None]
                self._at_centres = self._compiled(self.source, points)
            values = functions.evaluate(mesh, self._at_centres, frame.nodes).mean(axis=1)
            values = functions.as_reals(values.reshape(len(centres), self._at_centres.value_size))
        elif callable(self.source):
            values = self._call(centres)
        else:
            raise InputError(
                "The metric takes a Function, a UFL expression or a callable of x, not numbers: "
                "put them into a DG0 Function."
            )
        self._check_finite(values, lambda: centres)
        return values

    def _check_finite(self, values: Reals, points: Callable[[], Reals]) -> None:
        refuse(
            self._grid.comm,
            ~np.isfinite(np.einsum("nc->n", values)),
            points,
            "The metric's field is NaN or infinite, for example at {where}: make it finite on the "
            "whole domain, boundary included.",
        )

    def _own_derivatives(self, frame: Frame, order: int, within: Mask | None = None) -> Reals:
        """The elements' own partials of an order, averaged onto the nodes, and unstretched."""
        grid, stored = self._grid, partials.axes(self._grid.dim, order)
        components = list(np.ndindex(self.source.ufl_shape))
        if order not in self._derivatives:
            tensor = self.source
            for _ in range(order):
                tensor = ufl.grad(tensor)
            entries = ufl.as_vector([tensor[part + axes] for part in components for axes in stored])
            corners = self._mesh.cell.corners
            self._derivatives[order] = self._compiled(entries, corners)
        at_corners = functions.evaluate(self._mesh, self._derivatives[order], frame.nodes)
        at_corners = at_corners.reshape(self._mesh.corners.size, len(components), len(stored))
        at_corners = functions.as_reals(at_corners.transpose(0, 2, 1)).transpose(0, 2, 1)
        # Such as |u| where u = 0: the field is finite, and only its gradient is undefined.
        at_corners, volumes = np.nan_to_num(at_corners, posinf=0, neginf=0), frame.cell_volumes
        if within is not None:
            volumes = volumes * np.where(self._mesh.by_cell(within)[:, 0], 1, 1e-100)
        at_nodes = functions.corner_mean(self._mesh, at_corners, volumes)
        at_nodes = grid.periodic_mean(at_nodes, frame.patches_within(within))
        stretching = np.linalg.inv(frame.resolution.unstretching)
        return np.tensordot(at_nodes, partials.chain_rule(stretching, order), 1)

    def _alike(self, count: int) -> Mask:
        """For each pair of components, whether they are of one vector, tensor or complex number."""
        labels = self._quantities or range(count // (1 + self.is_complex))
        numbers = np.repeat([labels.index(each) for each in labels], 1 + self.is_complex)
        return numbers[:, None] == numbers

    def _first_order(self, frame: Frame) -> tuple[Reals, Reals, Reals]:
        """Values, gradient, and each component's range."""

        def recover() -> tuple[Reals, Reals, Reals]:
            values = self.nodal_values(frame)
            own = self._has_own_slopes
            gradient = self._own_derivatives(frame, 1) if own else frame.gradient(values)
            computed, alike = self.lives_on_starting_mesh(frame), self._alike(values.shape[1])
            ranges = noise.signal_ranges(frame, values, gradient, computed=computed, alike=alike)
            if self.is_complex:  # both parts have the same units
                ranges = np.where(ranges > 0, np.repeat(ranges.reshape(-1, 2).max(axis=1), 2), 0)
            return values, gradient, ranges

        return frame.once((self, "first order"), recover)

    def gradient(self, frame: Frame) -> Reals:
        """The recovered gradient, of shape ``(nodes, components, d)``."""
        return self._first_order(frame)[1]

    def signal_ranges(self, frame: Frame) -> Reals:
        """Each component's range; 0 if it is noise, or if all are linear."""
        return self._first_order(frame)[2]

    def signal_range(self, frame: Frame) -> float:
        """The field's range; 0 if it is linear or noise, so that there is nothing to adapt to."""
        return float(self._first_order(frame)[2].max())

    def weights(self, frame: Frame) -> Reals:
        """The factor of each component: 1, or if they are balanced, what gives all one range."""
        ranges = self._first_order(frame)[2]
        return np.divide(
            ranges.max(), ranges, np.ones_like(ranges), where=self._balanced & (ranges > 0)
        )

    def _raised(self, frame: Frame, order: int, within: Mask | None = None) -> Reals:
        """Partials of an order, from the elements' own by recovery in these cells, or in all."""
        own_order, (values, known, _) = min(order - 1, self.degree), self._first_order(frame)
        if own_order > 1 or (within is not None and self._has_own_slopes):
            known = self._own_derivatives(frame, own_order, within)
        elif within is not None:
            known = frame.gradient(values, within)
        for reached in range(own_order, order):
            raising = partials.raising(self._grid.dim, reached)
            gradients = frame.gradient(known, within).reshape(-1, len(raising))
            known = (gradients @ raising).reshape(*values.shape, raising.shape[1])
        return known

    def derivatives(self, frame: Frame, order: int) -> Reals:
        """Recovered partials of order 2 or more, of shape ``(nodes, components, partials)``.

        They are those of the field over its range, and 0 where there is nothing to adapt to.
        """

        def recover() -> Reals:
            values, _, ranges = self._first_order(frame)
            if self.functions and self._grid.materials:
                # A solution has kinks between materials. The mesh represents those exactly.
                parts = (
                    (frame.patches_within(cells) / frame.patches)[:, None, None]
                    * self._raised(frame, order, cells)
                    for cells in self._grid.materials
                )
                known = functools.reduce(np.add, parts)
            else:
                known = self._raised(frame, order)
            counts = ranges > 0
            if self.functions:
                counts &= ~noise.is_represented(frame, values, known, order)
            if not counts.any():
                return np.zeros_like(known)
            return known * (counts * self.weights(frame) / ranges.max())[:, None]

        return frame.once((self, order), recover)
