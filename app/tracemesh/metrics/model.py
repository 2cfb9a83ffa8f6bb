"""A metric's error model: the error that its fields would have on any mesh of a move."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.walls import Walls
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.reference import lagrange
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import galerkin
from tracemesh.metrics.fields import Field
from tracemesh.metrics.interpolation import RecoveredError, SampledError
from tracemesh.parallel import global_sum


class ErrorTerm(Protocol):
    """One part of an error model. All is collective."""

    def scale(self, first: Frame) -> float:
        """What the error is divided by beside other terms; 0 if there is nothing to adapt to."""

    def is_estimate(self, frame: Frame) -> bool:
        """Whether it is known only by values on the first mesh."""

    def misses_walls(self, frame: Frame) -> bool:
        """Whether curved walls add an error that :meth:`squares` leaves out."""

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The integral of the squared error of interpolation over each cell.

        With ``balanced`` the components of a field have their weights. With ``closely`` a formula
        is sampled at many more points.
        """

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The same, if each simplex were filled with copies of one with the corners beside it."""

    def squared_solution_error(self, frame: Frame, walls: Walls | None) -> float:
        """The squared error of solving anew."""


class FieldError:
    """The :class:`ErrorTerm` of one field in elements of one degree."""

    def __init__(self, mesh: UserMesh, field: Field, degree: int, norm: str = "L2") -> None:
        self._mesh, self.field, self._degree, self._norm = mesh, field, degree, norm

    @functools.cached_property
    def _sampled(self) -> SampledError:
        return SampledError(self._mesh, self.field.source, self._degree, self._norm)

    @functools.cached_property
    def _recovered(self) -> RecoveredError:
        return RecoveredError(self._mesh, self.field, self._degree, self._norm)

    def scale(self, first: Frame) -> float:
        """The field's range."""
        return self.field.signal_range(first)

    def is_estimate(self, frame: Frame) -> bool:
        """Whether the field is a discrete one."""
        return self.field.lives_on_given_mesh(frame)

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The integral of the squared interpolation error over each cell."""
        field, source = self.field, self.field.source
        at = frame.given if field.lives_on_given_mesh(frame) else frame
        weights = frame.given.once((self, "weights"), lambda: field.weights(at))
        ones = np.ones_like(weights)
        if isinstance(source, dolfinx.fem.Function) and source.count() in frame.formulas:
            formula = frame.formulas[source.count()]  # initial data are known between the nodes too
            error = frame.given.once(
                self, lambda: SampledError(self._mesh, formula, self._degree, self._norm)
            )
        elif field.functions:
            return self._recovered.squares(frame, ones if balanced else 1 / weights)
        else:
            error = self._sampled
        weights = (weights if balanced else ones)[:: 1 + field.is_complex]
        return error.squares(frame, weights, closely=closely)

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The same on other cells, from recovered derivatives.

        Those underrate what the mesh barely resolves. For a formula, sampling shows by how much.
        """
        weights = self.field.weights(frame)
        factors = np.ones_like(weights) if balanced else 1 / weights
        predicted = self._recovered.squares(frame, factors, shapes)
        if self.is_estimate(frame):
            return predicted

        def totals() -> Reals:
            both = self.squares(frame, balanced=balanced), self._recovered.squares(frame, factors)
            return global_sum(frame.grid.comm, np.sum(both, axis=1))

        sampled, recovered = frame.once((self, "totals", balanced), totals)
        return predicted * (sampled / recovered if recovered else 1.0)

    def misses_walls(self, frame: Frame) -> bool:
        """Whether the field was solved for, to a higher order than straight facets hold a wall."""
        is_straight = self._mesh.cell.degree == 1
        return is_straight and self._degree > 1 and self.field.lives_on_given_mesh(frame)

    def squared_solution_error(self, frame: Frame, walls: Walls | None) -> float:
        """The squared error of solving for the field anew; of a formula, that of interpolating."""
        grid, field = frame.grid, self.field
        if not field.lives_on_given_mesh(frame):
            return global_sum(grid.comm, self.squares(frame).sum())
        missed = self._recovered.on_cells(frame)
        if walls and self.misses_walls(frame):
            # The boundary value that belongs on the wall is imposed on the facet, a gap away.
            gaps = walls.gaps(frame.x) @ frame.resolution.unstretching
            slips = np.einsum("nca,na->cn", field.derived(frame, "gradient", field.gradient), gaps)
            cell = self._mesh.cell
            to_nodes = cell.corner_weights(lagrange(cell.type, self._degree + 1).points).T
            pairs = zip(missed, slips, strict=True)
            missed = (values - slip[self._mesh.corners] @ to_nodes for values, slip in pairs)
        return galerkin.squared_error(frame, self._degree, missed, self._norm)


@dataclass(frozen=True)
class ErrorModel:
    """The errors of a metric's fields, each with its weight. All is collective.

    One field's error is in its own units. Of several, each is taken over the field's range.
    """

    terms: Sequence[tuple[float, ErrorTerm]]

    def __add__(self, other: "ErrorModel") -> "ErrorModel":
        return ErrorModel([*self.terms, *other.terms])

    def __rmul__(self, factor: float) -> "ErrorModel":
        return ErrorModel([(factor * weight, error) for weight, error in self.terms])

    def _weighted(self, first: Frame) -> Iterator[tuple[float, ErrorTerm]]:
        """The factor of each field's squared error, with ranges as they are on ``first``."""
        for weight, error in self.terms:
            if len(self.terms) == 1:
                yield 1.0, error
            elif (scale := error.scale(first)) > 1e-150:  # else it has nothing to lose
                yield (weight / scale) ** 2, error

    def is_estimate(self, frame: Frame) -> bool:
        """Whether any field is known only by its values on the first mesh."""
        return any(error.is_estimate(frame) for _, error in self.terms)

    def misses_walls(self, frame: Frame) -> bool:
        """Whether curved walls add an error that the error of interpolation leaves out."""
        return any(error.misses_walls(frame) for _, error in self.terms)

    def squares(self, frame: Frame, first: Frame, *, closely: bool = False) -> Reals:
        """The integral of the squared interpolation error over each cell."""
        terms = self._weighted(first)
        shares = (factor * error.squares(frame, closely=closely) for factor, error in terms)
        return sum(shares, np.zeros(len(frame.cell_volumes)))

    def indicators(self, frame: Frame) -> Reals:
        """The error on each cell. That of one field is in its own units, whatever its weights."""
        if len(self.terms) == 1:
            return np.sqrt(self.terms[0][1].squares(frame, balanced=False))
        return np.sqrt(self.squares(frame, frame))

    def predicted_error(self, frame: Frame, shapes: Reals) -> float:
        """The norm of :meth:`indicators` on a new mesh: see :meth:`ErrorTerm.predicted_squares`."""
        is_balanced = len(self.terms) > 1
        square = sum(
            factor * error.predicted_squares(frame, shapes, balanced=is_balanced).sum()
            for factor, error in self._weighted(frame)
        )
        return float(global_sum(frame.grid.comm, square) ** 0.5)

    def relative_error(self, frame: Frame, first: Frame) -> float:
        """The error of interpolation, with each field over its range."""
        scale = self.terms[0][1].scale(first) if len(self.terms) == 1 else 1.0
        return self.interpolation_error(frame, first) / scale if scale > 0 else 0.0

    def interpolation_error(self, frame: Frame, first: Frame, *, closely: bool = False) -> float:
        """The error of interpolation."""
        return global_sum(frame.grid.comm, self.squares(frame, first, closely=closely).sum()) ** 0.5

    def solution_error(self, frame: Frame, first: Frame, walls: Walls | None) -> float:
        """The error of solving for the fields anew. This costs a linear solve for each."""
        square = sum(
            factor * error.squared_solution_error(frame, walls)
            for factor, error in self._weighted(first)
        )
        return square**0.5
