"""What describes a program in time: ``∂u/∂t + wind·∇u + terms(u) = source`` on a box."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from harm.meshes import MESHES

import tracemesh

ITERATIVE = {
    "ksp_type": "bcgs",
    "pc_type": "bjacobi",
    "ksp_rtol": 1e-9,
    "ksp_initial_guess_nonzero": True,
}
CONJUGATE_GRADIENTS = ITERATIVE | {"ksp_type": "cg", "ksp_error_if_not_converged": True}
DIRECT = {
    "ksp_type": "preonly",
    "ksp_initial_guess_nonzero": False,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


@dataclass(frozen=True)
class Program:
    """A problem, its discretisation, and what it is compared with.

    Attributes:
        solution: The first values, as UFL of ``x`` and ``t``. Unless one of ``profile``,
            ``published`` and ``reference`` is given, those at any time.
        terms: The integrand of the other terms, from the trial function, the test function and
            the extrapolated solution. It is linear in the first.
        size: Cells along a side of the mesh that is moved.
        cells: A cell type of DOLFINx, or a kind of mesh of the unit box from ``harm.meshes``.
        clock: The fraction of the time that has passed after a fraction of the steps.
        diffusivity: With it, the exact solution's flux passes through the sides.
        wind: A velocity, as UFL of ``x`` and ``t``. Where it blows in, it brings nothing.
        sides: An integrand on the boundary, from the trial and test function, ``x`` and the normal.
        is_forced: Whether there is a source, which is then the one that makes ``solution`` exact.
        profile: The exact values, as a callable of the points and the time.
        published: Takes the solution at the end, and gives pairs of a form and its known value.
        reference: The size of the uniform mesh whose solution at the end stands for the exact one.
        samples: The error is a mean over so many times, of which the last is the end.
        order: 1 for Euler's method, and 2 for BDF2, or Heun's method if ``is_explicit``.
        is_explicit: Whether it is pure transport, by upwind DG with explicit steps.
        is_plain: Whether the form holds ``mover.velocity``, and not ``mover.time_derivative``.
        is_remapped: Whether the forms are those of a fixed mesh, and ``step`` carries the levels.
        adapts_first: Whether the mesh is adapted to the first values before the first step.
        keeps_factors: Whether one factorisation serves for as long as the mesh stands still.
        solves: How often each step is solved, to stand for a costly solver.
        symmetric_solver: What replaces ``solver`` where the matrix has no ALE term.
        own_scheme: The class of a program that is not of the above form. It has no ALE form.
    """

    solution: Callable[[Any, Any], Any]
    terms: Callable[[Any, Any, Any], Any]
    end: float
    steps: int
    size: int
    corners: tuple = ((0, 0), (1, 1))
    cells: str = ""
    clock: Callable[[np.ndarray], np.ndarray] = np.asarray
    diffusivity: float = 0.0
    wind: Callable[[Any, Any], Any] | None = None
    sides: Callable[[Any, Any, Any, Any], Any] | None = None
    is_forced: bool = False
    profile: Callable[[np.ndarray, float], np.ndarray] | None = None
    published: Callable[[Any], list[tuple[Any, float]]] | None = None
    reference: int = 0
    samples: int = 10
    components: int = 1
    order: int = 2
    is_explicit: bool = False
    is_plain: bool = False
    is_remapped: bool = False
    adapts_first: bool = True
    metric: Callable[[Any], tracemesh.Metric] = tracemesh.HessianMetric
    keeps_factors: bool = True
    solves: int = 1
    solver: dict = field(default_factory=lambda: ITERATIVE)
    symmetric_solver: dict | None = None
    own_scheme: type | None = None

    def times(self) -> np.ndarray:
        """The start, and the end of each step."""
        return self.end * self.clock(np.linspace(0, 1, self.steps + 1))

    def mesh(self, comm: MPI.Comm, n: int) -> dolfinx.mesh.Mesh:
        """The one that it starts from."""
        corners = np.array(self.corners, float)
        dim = corners.shape[1]
        if self.cells in MESHES:
            return MESHES[self.cells](dim, np.random.default_rng(n), corners.mean(0)).build(comm)
        if dim == 1:
            return dolfinx.mesh.create_interval(comm, n, corners.ravel())
        make = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
        kind = [getattr(dolfinx.mesh.CellType, self.cells)] if self.cells else []
        return make(comm, corners, [n] * dim, *kind)
