"""What the metrics have in common: each takes a field, and smooths its tensors."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from tracemesh import checks
from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.formulas import Source, is_ufl
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.metrics import degrees
from tracemesh.metrics.base import Metric
from tracemesh.metrics.fields import Field

#: This many sweeps spread a feature over some fifty cells each way, and take as long as a move.
MOST_SWEEPS = 10_000


def fields_by_degree(mesh: UserMesh, source: Source, *, balanced: bool = False) -> list[Field]:
    """A field, or the parts of one whose components differ in degree. Collective."""
    whole = Field(mesh, source, balanced=balanced)
    parts = degrees.by_degree(whole.source).values()
    return [whole] if len(parts) == 1 else [Field(mesh, part, balanced=balanced) for part in parts]


@dataclass(frozen=True, eq=False)
class SmoothedMetric(Metric):
    """A metric of a field, which is averaged over neighbouring vertices ``smoothing`` times."""

    field: Source
    _: KW_ONLY
    smoothing: int = 3

    def __post_init__(self) -> None:
        checks.number("smoothing", self.smoothing, least=0, most=MOST_SWEEPS, whole=True)
        field, name = self.field, type(self).__name__
        if callable(field) or is_ufl(field):
            return
        if isinstance(field, list | tuple) and any(map(callable, field)):
            raise InputError(
                f"{name} takes one callable: for several, write {name}(f) & {name}(g)."
            )
        is_numeric = isinstance(field, int | float | np.ndarray | list | tuple)
        if not (is_numeric and np.asarray(field).dtype.kind in "fiu"):
            raise InputError(
                f"{name} takes a Function, a UFL expression or a callable of x, "
                f"not a {type(field).__name__}."
            )

    def _smoothed(self, tensors: Callable[[Frame], Reals]) -> Callable[[Frame], Reals]:
        return lambda frame: frame.grid.smooth(tensors(frame), self.smoothing)
