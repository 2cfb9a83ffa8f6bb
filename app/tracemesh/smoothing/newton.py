"""The distortion as a function of all geometry nodes, and Newton's step for a sum of its powers.

The solver of moving domains sees only the vertices of straight simplices. Here the distortion is
sampled in the cells themselves, so it also sees folded corners and the nodes of curved cells.
"""

import itertools
import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.native.kernels import pointwise
from tracemesh.native.translation import reshaped
from tracemesh.parallel import collective_errors
from tracemesh.petsc import options, shared_communicator
from tracemesh.smoothing.measures import Samples
from tracemesh.smoothing.sliding import Sliding
from tracemesh.smoothing.targets import Targets
from tracemesh_forms.shape import BULK, Distortion

PREFIX = "tracemeshsmooth_"
#: A poor cell is repaired by its neighbourhood, so a fixed number of iterations serves on a mesh of
#: any size. This preconditioner is the same for every partition, and cannot break down as ILU does.
SOLVER = {"ksp_type": "cg", "ksp_rtol": 1e-3, "ksp_max_it": 60, "pc_type": "pbjacobi"}
#: Entries of element matrices at a time, so that the work stays in the cache.
BATCH = 400_000


def _distortion(row: Expr, epsilon: Expr) -> tuple[Distortion, list[Expr]]:
    """The distortion at a sample, and the change of its argument for each entry of the Jacobian."""
    d = math.isqrt(row.ufl_shape[0] // 3)
    left, J, right = (reshaped(row, (d, d), start * d * d) for start in range(3))
    changes = [ufl.outer(left[:, a], right[i, :]) for a in range(d) for i in range(d)]
    bulk = BULK if d > 1 else 1  # an interval has no shape
    return Distortion(left * J * right, 1, epsilon, bulk), changes


def _value(row: Expr, epsilon: Expr) -> Expr:
    return _distortion(row, epsilon)[0].value


def _derivatives(row: Expr, epsilon: Expr, power: Expr) -> Expr:
    """The slope, and then the upper triangle of the curvature."""
    distortion, changes = _distortion(row, epsilon)
    upper = itertools.combinations_with_replacement(changes, 2)
    curvatures = [distortion.curvature(G, H, power) for G, H in upper]
    return ufl.as_vector([*map(distortion.slope, changes), *curvatures])


def _at_samples(formula: Callable[..., Expr], rows: Reals, *numbers: float) -> Reals:
    values = pointwise(MPI.COMM_SELF, formula, rows.reshape(-1, rows.shape[2]), *numbers)
    return values.reshape(*rows.shape[:2], *values.shape[1:])


class Newton:
    """Holds the matrix and its solver. Making one, and :meth:`step`, are collective."""

    def __init__(self, mesh: UserMesh, samples: Samples, sliding: Sliding) -> None:
        self._mesh, self._samples, self._sliding = mesh, samples, sliding
        d, owned, index_map = mesh.dim, mesh.nodes.owned, mesh.nodes.index_map
        for formula, numbers in ((_value, [0.0]), (_derivatives, [0.0, 0.0])):
            pointwise(mesh.comm, formula, np.empty((0, 3 * d * d)), *numbers)  # compiles them
        self._own_ids = index_map.local_to_global(np.arange(owned, dtype=np.int32))
        # A periodic follower shares the unknowns of its leader.
        ids = np.zeros(len(sliding.constrained))
        ids[:owned] = sliding.partners.leader_ids if sliding.partners else self._own_ids
        self._ids = sliding.ghosts.update(ids, add=False).astype(np.int64)
        self._products = np.einsum("qni,qmj->qijnm", samples.slopes, samples.slopes)
        upper = np.zeros((d * d, d * d), int)
        upper[np.triu_indices(d * d)] = d * d + np.arange(math.comb(d * d + 1, 2))
        #: Where ``_derivatives`` has each entry of the curvature.
        self._places = np.maximum(upper, upper.T).reshape(d, d, d, d)

        size = (d * owned, d * index_map.size_global)
        self._matrix = PETSc.Mat().create(shared_communicator(mesh.comm))
        self._matrix.setSizes((size, size), d)
        self._matrix.setType("baij")
        self._matrix.setUp()
        self._solution, self._load = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._matrix)
        with options(SOLVER, PREFIX):
            self._ksp.setFromOptions()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for item in (self._ksp, self._solution, self._load, self._matrix):
            item.destroy()

    def _rows(self, nodes: Reals, targets: Targets, cells: slice = slice(None)) -> Reals:
        """The kernels' input, with the axes cell, sample and entry."""
        J = self._samples.jacobians(nodes, cells)
        factors = np.broadcast_arrays(targets.left[cells, None], J, targets.right[cells, None])
        return np.stack(factors, axis=2).reshape(*J.shape[:2], 3 * self._mesh.dim**2)

    def determinants(self, nodes: Reals, targets: Targets) -> Reals:
        """The Jacobian determinant at each sample of each cell, over that of the target."""
        factors = np.linalg.det(targets.left @ targets.right)
        return factors[:, None] * np.linalg.det(self._samples.jacobians(nodes))

    def distortions(self, nodes: Reals, targets: Targets, epsilon: float) -> Reals:
        """That at each sample of each cell. Without ``epsilon`` it is infinite where inverted."""
        values = _at_samples(_value, self._rows(nodes, targets), epsilon)
        return np.where(values > 0, values, np.inf)

    def _add(self, ids: Indices, blocks: Reals) -> None:
        """Add a matrix for each row of global node numbers."""
        ids, width = ids.astype(PETSc.IntType), math.prod(blocks.shape[1:])
        self._matrix.setValuesBlockedRCV(ids, ids, blocks.reshape(-1, width), addv=True)

    def _assemble(
        self, nodes: Reals, targets: Targets, weights: Reals, projectors: Reals, *numbers: float
    ) -> Reals:
        """Add up the projected tangent, and return this rank's part of the forces on the nodes."""
        mesh, d, forces = self._mesh, self._mesh.dim, np.zeros_like(nodes)
        is_constrained = np.einsum("naa->n", projectors) < d - 0.5
        size = max(BATCH // (mesh.cell_nodes.shape[1] * d) ** 2, 1)
        for batch in (slice(start, start + size) for start in range(0, len(weights), size)):
            cells, factors = mesh.cell_nodes[batch], weights[batch, :, None]
            derivatives = _at_samples(_derivatives, self._rows(nodes, targets, batch), *numbers)
            derivatives = factors * np.where(factors > 0, derivatives, 0)
            slopes = derivatives[:, :, : d * d].reshape(len(cells), -1, d, d)
            gradients = np.tensordot(slopes, self._samples.slopes, ((1, 3), (0, 2)))
            np.subtract.at(forces, cells, gradients.swapaxes(1, 2))

            curvatures = derivatives[:, :, self._places]
            blocks = np.tensordot(curvatures, self._products, ((1, 3, 5), (0, 1, 2)))
            blocks = blocks.transpose(0, 3, 1, 4, 2).copy()
            rim = is_constrained[cells].any(axis=1)
            Q = projectors[cells[rim]]
            blocks[rim] = np.einsum("cnab,cnbme,cmef->cnamf", Q, blocks[rim], Q, optimize=True)
            self._add(self._ids[cells], blocks)
        return forces

    def step(
        self,
        nodes: Reals,
        targets: Targets,
        *,
        weights: Reals,
        projectors: Reals,
        epsilon: float,
        power: float,
    ) -> Reals:
        """The step of each node.

        Args:
            nodes: Their coordinates.
            targets: The cells' targets.
            weights: The derivative of the energy by the distortion, at each sample of each cell.
            projectors: Onto the directions in which each node may move.
            epsilon: The regularisation of the determinant.
            power: That of the distortion in the energy.
        """
        matrix, sliding = self._matrix, self._sliding
        d, owned, own_ids = self._mesh.dim, self._mesh.nodes.owned, self._own_ids[:, None]
        if matrix.assembled:
            matrix.zeroEntries()
        with collective_errors(self._mesh.comm):
            forces = self._assemble(nodes, targets, weights, projectors, epsilon, power)
        self._add(own_ids, np.zeros((owned, d, d)))  # a follower is in no cell
        matrix.assemble()

        # The weights span many orders of magnitude, so each node is scaled to a stiffness of 1.
        stiffness = matrix.getDiagonal(self._solution).array_r.real.reshape(owned, d).sum(axis=1)
        scales = np.where(stiffness > 0, stiffness, 1)[:, None] ** -0.5
        self._solution.array[:] = scales.repeat(d)
        matrix.diagonalScale(self._solution, self._solution)
        # Closed directions get that stiffness too, and open ones a trace of it.
        is_open = projectors[:owned] * (stiffness > 0)[:, None, None]
        self._add(own_ids, np.eye(d) - (1 - 1e-10) * is_open)
        matrix.assemble()

        forces = np.einsum("nab,nb->na", projectors, sliding.ghosts.update(forces, add=True))
        if sliding.partners:
            sliding.partners.add_to_leaders(forces[:owned])
        self._load.array[:] = (scales * forces[:owned]).ravel()
        self._ksp.solve(self._load, self._solution)
        steps = np.zeros_like(nodes)
        steps[:owned] = scales * self._solution.array_r.real.reshape(owned, d)
        if sliding.partners:
            sliding.partners.copy_to_followers(steps[:owned])
        return np.einsum("nab,nb->na", projectors, sliding.ghosts.update(steps, add=False))
