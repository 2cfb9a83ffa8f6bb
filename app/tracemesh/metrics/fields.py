"""Turns a Function, a UFL expression or a callable into values and derivatives at vertices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from tracemesh.errors import InputError
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.locate import Located, Locator
from tracemesh.native import loops
from tracemesh.native.kernels import JIT_OPTIONS
from tracemesh.parallel import Array, greatest, least, refuse, together

Source = dolfinx.fem.Function | ufl.core.expr.Expr | Callable[[Array], Array]


class Frame:
    """The mesh at one epoch, with a link to the mesh that the user's fields live on."""

    def __init__(self, locator: Locator, x: Array) -> None:
        self.locator, self.grid, self.x = locator, locator.grid, x
        self.volumes = self.grid.volumes(x)
        self.fresh: set[int] = set()
        self._first: Frame | None = None
        self._hints = locator.node_cells
        self._stored: dict[object, Array] = {}

    def moved(self, x: Array, fresh: Sequence[dolfinx.fem.Function] = ()) -> "Frame":
        """A later frame over the same fields, but for ``fresh`` ones that now live on ``x``."""
        frame = Frame(self.locator, x)
        frame.fresh = {function.count() for function in fresh}
        frame._first, frame._hints = self._first or self, self._hints
        return frame

    @functools.cached_property
    def patches(self) -> Array:
        """The volume of the cells round each node."""
        return self.grid.patch_sum(self.volumes)

    @functools.cached_property
    def _located(self) -> Located:
        assert self._first is not None
        located = self.locator.locate(self._first.x, self.x[: self.grid.owned], self._hints)
        self._hints = located.places()
        return located

    def sample(self, key: object, compute: Callable[["Frame"], Array]) -> Array:
        """Nodal values that are computed once, on the first frame, and interpolated from it."""
        first = self._first or self
        if key not in first._stored:
            first._stored[key] = compute(first)
        if first is self:
            return self._stored[key]
        return self.grid.fill_ghosts(self._located.interpolate(first._stored[key], clip=True))

    def gradient(self, nodal: Array) -> Array:
        """The volume-weighted mean of the cell gradients round each node."""
        grid, width = self.grid, int(np.prod(nodal.shape[1:]))
        sums = np.zeros((grid.size, width * grid.dim))
        rows = np.ascontiguousarray(nodal)
        loops.call(
            "add_gradients", grid.dim, len(grid.cells), grid.cells, self.x, rows, width, sums
        )
        return (grid.add_ghosts(sums) / self.patches[:, None]).reshape(*nodal.shape, grid.dim)


class Field:
    """A user's field on a grid. Values have one column for each component. All is collective."""

    def __init__(self, grid: Grid, source: Any) -> None:
        self._grid, self._source = grid, source
        self._function = None  # the source, if it is a Lagrange function whose dofs are the nodes
        self._values: dolfinx.fem.Expression | None = None
        self._slopes: Callable[[], dolfinx.fem.Expression] | None = None
        #: The functions in the field. Without any, it is a formula that holds on every mesh.
        self._counts: set[int] = set()
        if isinstance(source, ufl.core.expr.Expr):
            self._prepare(source)

    def _prepare(self, source: Any) -> None:
        grid = self._grid
        if any(d is not grid.mesh.ufl_domain() for d in ufl.domain.extract_domains(source)):
            raise InputError(
                "The metric's field lives on another mesh: interpolate it onto the mesh to be "
                "moved, or pass a callable."
            )
        if ufl.algorithms.extract_arguments(source) or source.ufl_free_indices:
            raise InputError("The metric's field holds a test or trial function, or a free index.")
        functions = ufl.algorithms.extract_coefficients(source)
        self._counts = {function.count() for function in functions}
        degree = max((f.ufl_element().embedded_superdegree for f in functions), default=0)
        if isinstance(source, dolfinx.fem.Function):
            space = source.function_space
            layout = space.dofmap.dof_layout
            nodal = all(layout.entity_dofs(0, i) == [i] for i in range(grid.dim + 1))
            plain = not space.ufl_element().is_mixed and space.dofmap.bs == space.value_size
            if nodal and plain and space.element.interpolation_ident:
                self._function = source
                self._dofs = np.zeros(grid.size, np.int32)
                self._dofs[grid.cells] = space.dofmap.list[: len(grid.cells), : grid.dim + 1]
        corners = basix.geometry(grid.mesh.basix_cell())

        def compiled(expression: Any) -> dolfinx.fem.Expression:
            return dolfinx.fem.Expression(expression, corners, grid.comm, jit_options=JIT_OPTIONS)

        if self._function is None:
            self._values = compiled(source)
        if degree > 1:
            self._slopes = functools.cache(lambda: compiled(ufl.grad(source)))

    def derived(self, frame: Frame, compute: Callable[[Frame], Array]) -> Array:
        """Something made of the field, at the nodes of any frame.

        A discrete field is differentiated on its own mesh: sampled on a finer one, its
        curvature would sit on the old edges.
        """
        stored = self._counts and not self._counts & frame.fresh
        return frame.sample(self, compute) if stored else compute(frame)

    def _at_corners(self, expression: dolfinx.fem.Expression, frame: Frame) -> Array:
        grid = self._grid
        with grid.placed(frame.x):
            return expression.eval(grid.mesh, np.arange(len(grid.cells), dtype=np.int32))

    def _call(self, x: Array) -> Array:
        grid = self._grid
        points = np.zeros((3, grid.owned))
        points[: grid.dim] = x[: grid.owned].T
        values = None
        with together(grid.comm):
            if grid.owned:
                values = np.asarray(self._source(points))
                if values.dtype.kind not in "fiub" or values.shape[-1:] not in ((), (grid.owned,)):
                    raise InputError(
                        "The metric's callable must take x of shape (3, n) and return real values "
                        f"of shape (..., n), but for n = {grid.owned} it gave {values.dtype} of "
                        f"shape {values.shape}."
                    )
                values = (values + np.zeros(grid.owned)).reshape(-1, grid.owned).T
        width = int(greatest(grid.comm, 0 if values is None else values.shape[1]))
        return grid.fill_ghosts(np.empty((0, width)) if values is None else values)

    def values(self, frame: Frame, check: Callable[[Array, Array], None] | None = None) -> Array:
        """Values at the nodes. ``check(values, nodes)`` sees them before any averaging."""
        grid = self._grid
        nodes = np.arange(grid.size)
        if self._function is not None:
            rows = self._function.x.array.reshape(-1, self._function.function_space.dofmap.bs)
            values = grid.fill_ghosts(rows.take(self._dofs[: grid.owned], 0))
        elif self._values is not None:
            nodes = grid.cells.ravel()
            values = self._at_corners(self._values, frame)
            values = values.reshape(len(nodes), self._values.value_size)
        elif callable(self._source):
            values = self._call(frame.x)
        else:
            values = np.tile(np.ravel(self._source).astype(float), (grid.size, 1))
        refuse(
            grid.comm, ~np.isfinite(np.einsum("nc->n", values)), lambda: frame.x[nodes],
            "The metric's field is NaN or infinite, for one at {where}: make it finite on the "
            "whole domain, boundary included.",
        )  # fmt: skip
        if check:
            check(values, nodes)
        if self._values is not None:
            values = grid.corner_mean(values, frame.volumes)
        return values

    def gradient(self, frame: Frame) -> tuple[Array, float]:
        """The recovered gradient, of shape (nodes, components, d), and the field's range.

        The range is 0 for a field that is linear to round-off: there is nothing to adapt to.
        """
        grid, values = self._grid, self.values(frame)
        if self._slopes is None:
            gradient = frame.gradient(values)
        else:
            slopes = self._at_corners(self._slopes(), frame)
            slopes = slopes.reshape(grid.cells.size, values.shape[1], grid.dim)
            # Such as |u| where u = 0: the field is finite, and only its slope is undefined.
            gradient = grid.corner_mean(np.nan_to_num(slopes, posinf=0, neginf=0), frame.volumes)
        width = values.shape[1]
        both = np.ascontiguousarray(np.vstack([values.T, gradient.reshape(-1, width * grid.dim).T]))
        high, low = greatest(grid.comm, both, 1), least(grid.comm, both, 1)
        spread, size = high - low, np.maximum(high, -low)
        spacing = least(grid.comm, frame.volumes) ** (1 / grid.dim)
        noise = 1e-13 * (
            size[:width].max() + size[width:].max() * greatest(grid.comm, abs(frame.x))
        )
        linear = spread[width:].max() <= 1e-10 * size[width:].max() + noise / spacing
        return gradient, 0.0 if linear else float(max(spread[:width].max(), 1e-300))
