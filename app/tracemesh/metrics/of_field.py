"""What the metrics have in common: each takes a field, and smooths its tensors."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import degrees
from tracemesh.metrics.base import Metric
from tracemesh.metrics.fields import Field, Source


def fields_by_degree(mesh: UserMesh, source: Source, *, balanced: bool = False) -> list[Field]:
    """A field, or the parts of one whose components differ in degree. Collective."""
    whole, parts = Field(mesh, source, balanced=balanced), degrees.by_degree(source).values()
    return [whole] if len(parts) == 1 else [Field(mesh, part, balanced=balanced) for part in parts]


@dataclass(frozen=True, eq=False)
class SmoothedMetric(Metric):
    """A metric of a field, which is averaged over neighbouring vertices ``smoothing`` times."""

    field: Source
    _: KW_ONLY
    smoothing: int = 3

    def __post_init__(self) -> None:
        checks.number("smoothing", self.smoothing, least=0, whole=True)
        numeric = isinstance(self.field, int | float | np.ndarray | list | tuple)
        numeric = numeric and np.asarray(self.field).dtype.kind in "fiu"
        if not (numeric or callable(self.field) or isinstance(self.field, ufl.core.expr.Expr)):
            raise InputError(
                f"{type(self).__name__} takes a Function, a UFL expression or a callable of x, "
                f"not a {type(self.field).__name__}."
            )

    def _smoothed(self, tensors: Callable[[Frame], Reals]) -> Callable[[Frame], Reals]:
        return lambda frame: frame.grid.smooth(tensors(frame), self.smoothing)
