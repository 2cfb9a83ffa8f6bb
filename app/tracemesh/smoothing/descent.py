"""Untangles a mesh and improves its cells, by Newton's method with a line search.

With the distortion D of each cell, which is a p-norm over its samples, the energy is

    log ‖D‖_p + MEAN_WEIGHT · log ‖D‖_1.

The first term tends to the worst cell as p grows. The second protects the other cells.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.parallel import global_any, global_max, global_min, global_sum
from tracemesh.smoothing.measures import Samples
from tracemesh.smoothing.newton import Newton
from tracemesh.smoothing.sliding import Sliding
from tracemesh.smoothing.targets import Targets, equal_targets, find_targets

#: The power p in turn. A low one removes noise in a few steps, and prepares for the next.
POWERS = (2, 8, 32)
#: 1% of the mean distortion is worth so many percent of the worst. At 0 the mean scaled Jacobian of
#: tetrahedra can fall by a sixth, and at 15 the worst cell is up to a sixth worse than at 3.
MEAN_WEIGHT = 3
#: The Newton steps for one power, and for one attempt to untangle.
STEPS, UNTANGLING_STEPS = 10, 100
#: They end early when a step changes no distortion by more than this fraction.
TOLERANCE = 0.01
#: A step is halved so often before it is given up.
HALVINGS = 12
#: A sample with a greater distortion is a corner of 180 degrees, which the energy leaves out.
FLAT = 1e8
#: The first regularisation is at least this, in units of the target determinant. With a tenth of
#: it, a mesh whose inner vertices coincide unfolds with a twist.
FIRST_EPSILON = 1.0
#: Each step of untangling lowers the least regularised determinant by at least this fraction, as in
#: Garanzha et al. (2021). A smaller one is slower, and a greater one can lock a fold in place.
TIGHTENING = 0.3
#: An attempt has failed when the regularisation is below this fraction of the most negative
#: determinant, which is then locked, or below this number, as the cells are then collapsing.
LOCKED, LEAST_EPSILON = 0.03, 1e-5


@dataclass(frozen=True)
class Step:
    """The outcome of a Newton step.

    Attributes:
        nodes: The new coordinates.
        fall: By how much the energy has fallen.
        change: The greatest change in the logarithm of a distortion.
    """

    nodes: Reals
    fall: float = 0.0
    change: float = 0.0


def _line_search(attempt: Callable[[float], Step], longest: float) -> Step | None:
    """Double a step while the energy falls further, or halve it until the energy falls."""
    length, best = 1.0, attempt(1.0)
    if best.fall > 0:
        while length < longest and (longer := attempt(2 * length)).fall > best.fall:
            length, best = 2 * length, longer
        return best
    shorter = (attempt(0.5**count) for count in range(1, HALVINGS + 1))
    return next((step for step in shorter if step.fall > 0), None)


class Descent:
    """Smooths one mesh. Every method is collective.

    Attributes:
        newton: The solver, which the caller closes.
        steps: The Newton steps so far.
    """

    def __init__(self, given: Frame, samples: Samples, sliding: Sliding, is_tangled: bool) -> None:
        self._given, self._mesh, self._comm = given, given.mesh, given.mesh.comm
        self._samples, self._sliding = samples, sliding
        self._targets = find_targets(
            self._mesh, given.nodes, samples.regular, is_tangled=is_tangled
        )
        self.newton = Newton(given.mesh, samples, sliding)
        self.steps = 0

    def _step(
        self, nodes: Reals, targets: Targets, frozen: Mask, power: float, epsilon: float = 0.0
    ) -> Step:
        mesh, comm = self._mesh, self._comm
        before = self.newton.distortions(nodes, targets, epsilon)
        counted = before < (np.inf if epsilon else FLAT)
        before = np.where(counted, before, 1)
        worst = global_max(comm, before)

        def norms(distortions: Reals) -> Reals:
            """Each cell's D, over the worst sample."""
            greatest = distortions.max(axis=1)
            means = np.mean((distortions / greatest[:, None]) ** power, axis=1)
            return greatest / worst * means ** (1 / power)

        old = norms(before)
        sum_of_powers, total = global_sum(comm, [np.sum(old**power), old.sum()])
        as_worst, as_mean = old ** (power - 1) / sum_of_powers, MEAN_WEIGHT / total
        weights = (as_worst + as_mean)[:, None] * (before / worst / old[:, None]) ** (power - 1)
        # Sliding alters a curved boundary a little, so it is reserved for the worst cells.
        is_poor = before.max(axis=1) > worst / 2 if epsilon else as_worst > as_mean
        frozen = frozen | (self._sliding.on_curves & ~mesh.mark(mesh.cell_nodes[is_poor]))
        direction = self.newton.step(
            nodes,
            targets,
            weights=weights * counted,
            projectors=self._sliding.projectors(nodes, frozen),
            epsilon=epsilon,
            power=power,
        )
        self.steps += 1

        @np.errstate(all="ignore")
        def attempt(length: float) -> Step:
            moved = self._sliding.moved(nodes, length * direction)
            after = np.where(counted, self.newton.distortions(moved, targets, epsilon), 1)
            new = norms(after)
            # Differences, so that a very poor cell that cannot move does not hide the others.
            rises = global_sum(comm, [np.sum(new**power - old**power), np.sum(new - old)])
            of_worst, of_mean = np.log1p(rises / [sum_of_powers, total])
            fall = -of_worst / power - MEAN_WEIGHT * of_mean
            return Step(moved, fall, global_max(comm, abs(np.log(after / before))))

        # Newton's step for a high power is too short by up to that factor.
        return _line_search(attempt, 2 * power) or Step(nodes)

    def _untangle(self, nodes: Reals, targets: Targets, frozen: Mask) -> Reals:
        """Lower the energy and its regularisation in turn, until no cell is inverted."""
        least = global_min(self._comm, self.newton.determinants(nodes, targets))
        epsilon = max(-least, FIRST_EPSILON)
        for _ in range(UNTANGLING_STEPS):
            # Once all samples are positive, raising the worst removes the folds between them.
            power = 1 if epsilon else POWERS[1]
            step = self._step(nodes, targets, frozen, power, epsilon)
            if not self._sliding.keeps_curves(self._given.moved(step.nodes)):
                frozen = frozen | self._sliding.on_curves
                continue
            nodes = step.nodes
            least = global_min(self._comm, self.newton.determinants(nodes, targets))
            kept = min(np.exp(-step.fall / (1 + MEAN_WEIGHT)), 1 - TIGHTENING)
            wanted = kept * (least + np.hypot(least, epsilon)) / 2
            epsilon = 2 * np.sqrt(wanted * max(wanted - least, 0))
            is_stuck = step.change < TOLERANCE or 0 < epsilon < max(-LOCKED * least, LEAST_EPSILON)
            if is_stuck or not self._count_inverted(nodes):
                break
        return nodes

    def _count_inverted(self, nodes: Reals) -> float:
        return global_sum(self._comm, self._samples.scaled_jacobians(nodes)[1].sum())

    def untangle(self, nodes: Reals) -> Reals:
        """Return a valid mesh, or else the attempt with the fewest inverted cells.

        The first has fixed boundaries, and the second lets them slide. The last aims at equal
        cells, in case the input is too tangled to give consistent targets.
        """
        constrained, regular = self._sliding.constrained, self._samples.regular
        attempts = [self._untangle(nodes, self._targets, constrained)]
        if self._count_inverted(attempts[-1]):
            attempts.append(self._untangle(attempts[0], self._targets, np.zeros_like(constrained)))
        if self._count_inverted(attempts[-1]):
            equal = equal_targets(self._mesh, nodes, regular)
            attempts.append(self._untangle(nodes, equal, constrained))
        return min(attempts, key=self._count_inverted)

    def _descend(self, nodes: Reals, frozen: Mask, power: float, floor: float) -> Reals:
        """Lower the energy. A cell that a step would take below ``floor`` is frozen instead."""
        for _ in range(STEPS):
            step = self._step(nodes, self._targets, frozen, power)
            scaled, is_inverted = self._samples.scaled_jacobians(step.nodes)
            is_worse = is_inverted | (scaled < floor)
            if not self._sliding.keeps_curves(self._given.moved(step.nodes)):
                frozen = frozen | self._sliding.on_curves
            elif global_any(self._comm, is_worse):
                frozen = frozen | self._mesh.mark(self._mesh.cell_nodes[is_worse])
            else:
                nodes = step.nodes
                if step.change < TOLERANCE:
                    break
        return nodes

    def _improve(self, nodes: Reals, frozen: Mask, power: float) -> Reals:
        """The same with the present worst cell as the floor, which only the result must meet."""
        floor = global_min(self._comm, self._samples.scaled_jacobians(nodes)[0])
        result = self._descend(nodes, frozen, power, 0)
        if global_min(self._comm, self._samples.scaled_jacobians(result)[0]) >= floor:
            return result
        return self._descend(nodes, frozen, power, floor)

    def improve(self, nodes: Reals) -> Reals:
        """Return a mesh with better cells than this valid one, and no lower scaled Jacobian.

        The lowest power has fixed boundaries. It removes the noise, so the targets are found again.
        """
        constrained, regular = self._sliding.constrained, self._samples.regular
        nodes = self._improve(nodes, constrained, POWERS[0])
        self._targets = find_targets(self._mesh, nodes, regular, earlier=self._targets)
        for power in POWERS[1:]:
            nodes = self._improve(nodes, np.zeros_like(constrained), power)
        return nodes
