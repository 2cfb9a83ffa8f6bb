"""Gives a carried H(div) function the divergence that it had.

Interpolation reads each flux from a few points, across the jumps of the old field, and the errors
of a cell's fluxes do not cancel. So the divergence is carried as a field of its own, and the dofs
get the least change that agrees with it: ``δ = W Bᵀ λ`` with ``B W Bᵀ λ`` the defect, where ``B``
takes dofs to moments of the divergence and ``W`` is the inverse of the lumped mass.
"""

import basix
import numpy as np
import scipy.linalg
from petsc4py import PETSc

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.errors import SolveError
from tracemesh.geometry import pullback
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.jacobians import determinants
from tracemesh.parallel import global_max
from tracemesh.petsc import shared_communicator, use_mumps
from tracemesh.transfer import projection
from tracemesh.transfer.components import Component, Pair
from tracemesh.transfer.elements import PolynomialElement, QuadratureElement
from tracemesh.transfer.meshes import Meshes

#: In a closed domain the system is singular. This fraction of its diagonal is added, to factorise
#: it.
SHIFT = 1e-12
#: Solves with that factorisation. Each takes out most of what the shift has left.
REFINEMENTS = 3


def _rule(element: PolynomialElement) -> tuple[Reals, Reals]:
    """Exact for the product of two divergences, and of one with a cell's determinant."""
    cell, degree = element.mesh.cell, element.basix.embedded_superdegree
    jacobian_degree = 0 if cell.is_affine else element.mesh.dim * cell.degree
    return basix.make_quadrature(cell.type, degree - 1 + max(degree + 1, jacobian_degree))


def sample_points(element: PolynomialElement) -> Reals:
    """The reference points at which the old divergence is read."""
    return _rule(element)[0]


def _divergences(element: PolynomialElement, points: Reals) -> Reals:
    """Those of the reference basis, of shape ``(points, functions)``."""
    return np.einsum("apka->pk", element.basix.tabulate(1, np.ascontiguousarray(points))[1:])


def _fluxes(element: PolynomialElement, through: Mask) -> Mask:
    """For each dof of each cell, whether it is a flux through one of these facets of the grid."""
    mesh = element.mesh
    simplices, facets = np.nonzero(through)
    dofs = np.array(element.basix.entity_dofs[-2])[mesh.splitting.sides()[simplices, facets]]
    mask = np.zeros((len(mesh.own_cells), element.basix.dim), bool)
    mask[simplices[:, None] // mesh.splitting.count, dofs] = True
    return mask


def _global_dofs(part: Component) -> Indices:
    index_map, size = part.vector.index_map, part.vector.block_size
    blocks, within = np.divmod(part.dofs.ravel(), size)
    return (size * index_map.local_to_global(blocks.astype(np.int32)) + within).reshape(
        part.dofs.shape
    )


def _multipliers(part: Component, scaled: Reals, defects: Reals) -> Reals:
    """Solve ``S Sᵀ λ = defects``, for ``S`` of shape ``(cells, moments, dofs)``. Collective."""
    comm = shared_communicator(part.element.mesh.comm)
    columns = np.broadcast_to(_global_dofs(part)[:, None], scaled.shape).astype(PETSc.IntType)
    starts = np.arange(0, scaled.size + 1, scaled.shape[2], dtype=PETSc.IntType)
    owned = part.vector.index_map.size_local * part.vector.block_size
    S = PETSc.Mat().createAIJ(
        ((defects.size, None), (owned, None)),
        csr=(starts, columns.ravel(), scaled.ravel()),
        comm=comm,
    )
    matrix = S.matTransposeMult(S)
    shifted, (solution, rest), step = matrix.copy(), matrix.createVecs(), matrix.getDiagonal()
    ksp = PETSc.KSP().create(comm)
    try:
        step.scale(SHIFT)
        shifted.setDiagonal(step, PETSc.InsertMode.ADD)
        ksp.setOperators(shifted)
        ksp.setType("preonly")
        use_mumps(ksp.getPC(), shifted)
        solution.zeroEntries()
        for _ in range(REFINEMENTS):
            matrix.mult(solution, rest)
            rest.array[:] = defects.ravel() - rest.array_r
            ksp.solve(rest, step)
            solution.axpy(1, step)
        if not np.isfinite(solution.norm()):
            raise SolveError(f"{part.name}: its divergence could not be restored. Is it finite?")
        return solution.array_r.real.reshape(defects.shape).copy()
    finally:
        for item in (ksp, step, rest, solution, shifted, matrix, S):
            item.destroy()


def _read(part: Component, frame: Frame, cells: Indices, points: Reals) -> Reals:
    """A component's divergence at a reference point in each of these cells."""
    element, mesh = part.element, frame.mesh
    assert isinstance(element, PolynomialElement)
    in_reference = _divergences(element, points) * element.coefficients(part.read())[cells]
    J = pullback.jacobians(mesh.cell, frame.nodes[mesh.cell_nodes[cells]], points)
    return in_reference.sum(axis=1) / np.linalg.det(J)


def _carried(meshes: Meshes, element: PolynomialElement, parts: list[Component]) -> list[Reals]:
    """The old divergences at each new cell's sample points. Collective."""
    old, own_cells, points = meshes.old, element.mesh.own_cells, sample_points(element)
    cells = np.repeat(own_cells, len(points))
    found = meshes.find(cells, np.tile(points, (len(own_cells), 1)), may_jump=True)
    hosted = [_read(part, old, found.cells, found.reference) for part in parts]
    sampled = [found.located.collect(each).reshape(-1, len(points)) for each in hosted]
    if np.linalg.matrix_rank(_divergences(element, points), 1e-10) > 1:
        return sampled
    # With one value in each cell, only a projection sees a step that is shorter than a cell.
    centre, weight = basix.make_quadrature(old.mesh.cell.type, 0)
    centres = np.tile(centre, (len(old.mesh.own_cells), 1))
    before = [_read(part, old, old.mesh.own_cells, centres)[:, None] for part in parts]
    guesses = [each.mean(axis=1, keepdims=True) for each in sampled]
    constants = QuadratureElement(element.mesh, centre, weight)
    return projection.project(meshes, constants, before, guesses)[0]


def restore(meshes: Meshes, group: list[Pair], interpolants: list[Reals]) -> list[Reals]:
    """Correct the new dofs, so that they have the old divergences. Collective."""
    new, element = meshes.new, group[0][1].element
    assert isinstance(element, PolynomialElement)
    sizes = determinants(new.mesh.cell, new.nodes[new.mesh.cell_nodes], sample_points(element))
    carried = _carried(meshes, element, [source for source, _ in group])
    return [
        _with_divergence(element, target, new, values, wanted * sizes, _openness(element, values))
        for (_, target), values, wanted in zip(group, interpolants, carried, strict=True)
    ]


def solenoidal(
    element: PolynomialElement, part: Component, new: Frame, field: Reals, like: Reals
) -> Reals:
    """The dofs nearest ``field`` that have no divergence, and no flux where ``like`` has none."""
    openness = _openness(element, like)
    # A periodic boundary passes all of the field, and both its partners then stay alike.
    passed = np.where(_on_seam(element), 1, openness)
    nothing = np.zeros((len(field), len(sample_points(element))))
    return _with_divergence(element, part, new, passed * field, nothing, openness)


def _on_seam(element: PolynomialElement) -> Mask:
    grid = element.mesh.grid
    return _fluxes(element, (grid.neighbours < 0) & grid.periodic_facets)


def _openness(element: PolynomialElement, values: Reals) -> Reals:
    """How freely each dof may change: 1 inside, and 0 on periodic boundaries, which must match.

    Any other boundary flux changes in proportion to its size, so a closed boundary stays closed.
    """
    greatest = max(global_max(element.mesh.comm, abs(values)), 1e-300)
    outer = _fluxes(element, element.mesh.grid.neighbours < 0)
    return np.where(outer, abs(values) / greatest, 1) * ~_on_seam(element)


def _with_divergence(
    element: PolynomialElement,
    part: Component,
    new: Frame,
    values: Reals,
    wanted: Reals,
    openness: Reals,
) -> Reals:
    """The nearest dofs whose divergence, times the determinant, is ``wanted`` at the samples."""
    points, weights = _rule(element)
    # Moments against an orthonormal basis of the divergences do not depend on the geometry.
    roots, divergences = np.sqrt(abs(weights))[:, None], _divergences(element, points)
    tests = (scipy.linalg.orth(roots * divergences, 1e-10) / roots).T * weights
    moments = (tests @ divergences).T
    B = element.oriented(np.broadcast_to(moments, (len(values), *moments.shape))).transpose(0, 2, 1)
    defects = wanted @ tests.T - np.einsum("cmk,ck->cm", B, values)

    freedom = openness / part.summed(element.integrals(new, power=2).sum(axis=2))
    multipliers = _multipliers(part, B * np.sqrt(freedom)[:, None], defects)
    return values + freedom * part.summed(np.einsum("cmk,cm->ck", B, multipliers))
