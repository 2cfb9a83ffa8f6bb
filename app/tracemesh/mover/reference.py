"""Chooses the reference mesh of the time steps.

The flow adapts the reference mesh to the metric. If the input mesh is adapted already, that would
happen a second time, and tear its fine cells from the feature that they were made for. So the
energy is minimised over ξ with the input mesh's grading ignored. The minimiser is the mesh that the
flow would have had to start from, and with it as the reference the input mesh is stationary.

A mesh counts as adapted if the metric explains most of its grading. A remesher's cells are then
nearly uniform when measured in the metric. A moved mesh's need not be, since its topology
constrains it, but its minimiser is. A mesh that was graded for other reasons stays its own
reference.
"""

from contextlib import closing

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.problem import Problem
from tracemesh.flow.steady.solver import CONJUGATE_GRADIENTS, KRYLOV, MULTIGRID
from tracemesh.geometry.base import Unadapted
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.resolution import Resolution
from tracemesh.metrics.base import across_cells
from tracemesh.metrics.floor import relative_densities
from tracemesh.metrics.relative import RelativeMetric
from tracemesh.parallel import global_sum
from tracemesh.petsc import logged

#: Up to this variance, lengths differ by about a tenth: that is the irregularity of an unstructured
#: mesh.
UNIFORM = 0.05
#: The metric must explain this fraction of the variance. By chance it explains up to a third. After
#: a few levels of ``refine`` it explains less than half too, and the flow does better to start from
#: the input mesh.
EXPLAINED = 0.5
#: Newton's method with the approximate tangent, which changes too much for multigrid levels to be
#: reused. Its tolerance is well below the distance to the target at which a mesh starts to move.
NEWTON = {
    **KRYLOV,
    **CONJUGATE_GRADIENTS,
    **MULTIGRID,
    "snes_type": "newtonls",
    "snes_linesearch_order": 2,
    "snes_lag_preconditioner": 1,
    "snes_rtol": 3e-4,
    "snes_stol": 0,
    "snes_max_it": 100,
}
#: A solve that has removed less of the residual would leave the mesh to be adapted again.
LEAST_REDUCTION = 0.95
#: No option of the user's reaches the solver with this prefix.
PREFIX = "tracemeshreference_"


def _variance(grid: Grid, shapes: Reals | None) -> float:
    """That of the logarithms of the cells' squared principal lengths. Collective."""
    if shapes is None:
        return 0.0
    logarithms = np.log(np.linalg.eigvalsh(shapes[: grid.owned]))
    sums = [logarithms.size, logarithms.sum(), np.sum(logarithms**2)]
    count, total, squares = global_sum(grid.comm, sums)
    return float(squares / count - (total / count) ** 2)


def is_graded(grid: Grid, given: Resolution) -> bool:
    """Whether the input mesh differs enough from a uniform one to be adapted. Collective."""
    return _variance(grid, given.shapes) > UNIFORM


def _minimiser(energy: Energy, frame: Frame, tensors: Reals) -> Unadapted | None:
    """The mesh from which a metric leads to ``frame``; None if the solve has stalled."""
    energy.freeze(frame.x, tensors)
    with closing(Problem(energy, NEWTON, {}, is_stage=False, prefix=PREFIX)) as problem:
        solution = problem.solve()
        xi = problem.position(solution.shift)
    if not solution.reduction >= LEAST_REDUCTION:
        return None
    x = xi @ np.linalg.inv(energy.boundary.unstretching)
    return Unadapted(x, relative_densities(frame, tensors))


@logged("reference")
def find_unadapted(
    energy: Energy, metric: RelativeMetric, frame: Frame, unmoved: Frame, given: Resolution
) -> Unadapted | None:
    """Return the reference mesh for ``frame``, if the input mesh was adapted. Collective.

    Args:
        energy, metric: Prepared so that they ignore the input mesh's grading.
        frame: The present mesh.
        unmoved: The input mesh, or its base, without what ``move`` has done since.
        given: The sizes and shapes of the input mesh.
    """
    assert given.shapes is not None
    grid, tensors = frame.grid, metric.tensors(unmoved)
    found = _minimiser(energy, unmoved, tensors)
    if found is None:
        return None
    to_metric = np.linalg.solve(given.unstretching, frame.resolution.unstretching)
    in_metric = across_cells(grid.comm, tensors, to_metric.T @ given.shapes @ to_metric)
    of_minimiser = Resolution.measure(frame.mesh, found.x).shapes
    unexplained = min(_variance(grid, in_metric), _variance(grid, of_minimiser))
    if unexplained > (1 - EXPLAINED) * _variance(grid, given.shapes):
        return None
    return found if unmoved is frame else _minimiser(energy, frame, metric.tensors(frame))
