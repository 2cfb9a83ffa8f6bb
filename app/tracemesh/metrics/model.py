"""A metric's error model: the error that its fields would have on any mesh of a move."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import dolfinx
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.curved import CurvedBoundary
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.reference import lagrange
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import galerkin
from tracemesh.metrics.fields import Field
from tracemesh.metrics.interpolation import RecoveredError, SampledError
from tracemesh.parallel import global_sum


class ErrorTerm(Protocol):
    """One part of an error model. Every call is collective."""

    def scale(self, start: Frame) -> float:
        """What the error is divided by beside other terms; 0 if there is nothing to adapt to."""

    def is_estimate(self, frame: Frame) -> bool:
        """Whether it is known only by values on the starting mesh."""

    def has_geometry_error(self, frame: Frame) -> bool:
        """Whether curved boundaries add an error that :meth:`squares` leaves out."""

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The integral of the squared error of interpolation over each cell.

        With ``balanced`` the components of a field have their weights. With ``closely`` a formula
        is sampled at many more points.
        """

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The squared errors, if each simplex were tiled with copies of its row of ``shapes``."""

    def squared_solution_error(self, frame: Frame, curved_boundary: CurvedBoundary | None) -> float:
        """The squared error of a new solve on this mesh."""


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

    def scale(self, start: Frame) -> float:
        """The field's range."""
        return self.field.signal_range(start)

    def is_estimate(self, frame: Frame) -> bool:
        """Whether the field is a discrete one."""
        return self.field.lives_on_starting_mesh(frame)

    def squares(self, frame: Frame, *, balanced: bool = True, closely: bool = False) -> Reals:
        """The integral of the squared interpolation error over each cell."""
        field, source = self.field, self.field.source
        at = frame.start if field.lives_on_starting_mesh(frame) else frame
        weights = frame.start.once((self, "weights"), lambda: field.weights(at))
        ones = np.ones_like(weights)
        if isinstance(source, dolfinx.fem.Function) and source.count() in frame.formulas:
            formula = frame.formulas[source.count()]  # initial data are known between the nodes too
            error = frame.start.once(
                self, lambda: SampledError(self._mesh, formula, self._degree, self._norm)
            )
        elif field.functions:
            return self._recovered.squares(frame, ones if balanced else 1 / weights)
        else:
            error = self._sampled
        weights = (weights if balanced else ones)[:: 1 + field.is_complex]
        return error.squares(frame, weights, closely=closely)

    def predicted_squares(self, frame: Frame, shapes: Reals, *, balanced: bool) -> Reals:
        """The squared errors on other cells, from recovered derivatives.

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

    def has_geometry_error(self, frame: Frame) -> bool:
        """Whether the field was solved for, to a higher order than the geometry."""
        is_straight = self._mesh.cell.degree == 1
        return is_straight and self._degree > 1 and self.field.lives_on_starting_mesh(frame)

    def squared_solution_error(self, frame: Frame, curved_boundary: CurvedBoundary | None) -> float:
        """The squared error of a new solve; for a formula, the squared interpolation error."""
        grid, field = frame.grid, self.field
        if not field.lives_on_starting_mesh(frame):
            return global_sum(grid.comm, self.squares(frame).sum())
        missed = self._recovered.on_cells(frame)
        if curved_boundary and self.has_geometry_error(frame):
            # The boundary value of the exact boundary is imposed on the facet, at a distance.
            offsets = curved_boundary.gaps(frame.x) @ frame.resolution.unstretching
            slips = np.einsum(
                "nca,na->cn", field.derived(frame, "gradient", field.gradient), offsets
            )
            cell = self._mesh.cell
            to_nodes = cell.corner_weights(lagrange(cell.type, self._degree + 1).points).T
            pairs = zip(missed, slips, strict=True)
            missed = (values - slip[self._mesh.corners] @ to_nodes for values, slip in pairs)
        return galerkin.squared_error(frame, self._degree, missed, self._norm)


@dataclass(frozen=True)
class ErrorModel:
    """The errors of a metric's fields, each with its weight. Every call is collective.

    One field's error is in its own units. Of several, each is divided by the field's range.
    """

    terms: Sequence[tuple[float, ErrorTerm]]

    def __add__(self, other: "ErrorModel") -> "ErrorModel":
        return ErrorModel([*self.terms, *other.terms])

    def __rmul__(self, factor: float) -> "ErrorModel":
        return ErrorModel([(factor * weight, error) for weight, error in self.terms])

    def _weighted(self, start: Frame) -> Iterator[tuple[float, ErrorTerm]]:
        """The factor of each field's squared error, with ranges as they are on ``start``."""
        for weight, error in self.terms:
            if len(self.terms) == 1:
                yield 1.0, error
            elif (scale := error.scale(start)) > 1e-150:  # else the field is constant
                yield (weight / scale) ** 2, error

    def is_estimate(self, frame: Frame) -> bool:
        """Whether any field is known only by its values on the starting mesh."""
        return any(error.is_estimate(frame) for _, error in self.terms)

    def has_geometry_error(self, frame: Frame) -> bool:
        """Whether curved boundaries add an error that the error of interpolation leaves out."""
        return any(error.has_geometry_error(frame) for _, error in self.terms)

    def squares(self, frame: Frame, start: Frame, *, closely: bool = False) -> Reals:
        """The integral of the squared interpolation error over each cell."""
        terms = self._weighted(start)
        parts = (factor * error.squares(frame, closely=closely) for factor, error in terms)
        return sum(parts, np.zeros(len(frame.cell_volumes)))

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

    def relative_error(self, frame: Frame, start: Frame) -> float:
        """The error of interpolation, with each field over its range."""
        scale = self.terms[0][1].scale(start) if len(self.terms) == 1 else 1.0
        return self.interpolation_error(frame, start) / scale if scale > 0 else 0.0

    def interpolation_error(self, frame: Frame, start: Frame, *, closely: bool = False) -> float:
        """The error of interpolation."""
        return global_sum(frame.grid.comm, self.squares(frame, start, closely=closely).sum()) ** 0.5

    def solution_error(
        self, frame: Frame, start: Frame, curved_boundary: CurvedBoundary | None
    ) -> float:
        """The error of a new solve for the fields. This costs a linear solve for each."""
        square = sum(
            factor * error.squared_solution_error(frame, curved_boundary)
            for factor, error in self._weighted(start)
        )
        return square**0.5
