"""How the dofs of a cell represent a field, and how a field gives dofs, for each kind of element.

Dofs are arrays with a row for each owned cell. Values are physical, with a column a component.
"""

import functools
from typing import Any

import basix
import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.mesh.jacobians import determinants
from tracemesh.geometry.mesh.reference import basis_at, lagrange, mean_rule
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.pullback import jacobians

#: Quadrature data are fitted by polynomials of this degree at most. Higher ones oscillate.
HIGHEST_FIT = 4
#: A fit is not determined if it magnifies the data by more than this.
ILL_POSED = 1e3


class PolynomialElement:
    """A Basix element: Lagrange, DG, H(div), H(curl) and the like.

    Attributes:
        key: Equal for equal elements.
        points: The reference points from whose values dofs are made.
        dof_count: The dofs of a cell.
        width: The number of components.
        is_nodal: Whether the dofs are the values at those points.
        may_jump: Whether a value on a facet depends on the cell that it is read in.
        has_divergence: Whether it is H(div)-conforming.
        degree: That of the Lagrange polynomials that contain it.
        is_first_order: Whether it lacks some linear fields, as the lowest H(div) elements do.
        is_cellwise: Whether it is any such polynomial on each cell, whatever the others have.
        is_at_vertices: Whether it is continuous, with its values at the vertices for dofs.
    """

    def __init__(self, mesh: UserMesh, space: dolfinx.fem.FunctionSpace) -> None:
        self.mesh, self._dolfinx = mesh, space.element
        self.basix = element = space.element.basix_element
        self.key: Any = element.hash()
        self.points: Reals = element.points
        self.dof_count: int = element.dim
        self.width: int = element.value_size
        self._is_mapped = element.map_type != basix.MapType.identity
        self.is_nodal = (
            element.interpolation_is_identity and self.width == 1 and not self._is_mapped
        )
        self.may_jump = self._is_mapped or element.sobolev_space == basix.SobolevSpace.L2
        is_piola = element.map_type == basix.MapType.contravariantPiola
        # Not by its Sobolev space: Basix 0.11 gives H(curl) for RT on quadrilaterals and hexahedra.
        self.has_divergence = is_piola and bool(element.entity_dofs[-2][0])
        self.degree: int = element.embedded_superdegree
        self.is_first_order: bool = element.embedded_subdegree < 1
        is_lagrange = self.width == 1 and element.embedded_subdegree == self.degree
        is_local = len(element.entity_dofs[-1][0]) == element.dim and not self._is_mapped
        self.is_cellwise = is_lagrange and is_local
        has_corner_dofs = self.is_nodal and np.array_equal(self.points, mesh.cell.corners)
        self.is_at_vertices = has_corner_dofs and not self.may_jump

    def basis(self, points: Reals) -> Reals:
        """The matrix that takes the dofs of a cellwise element to its values at these points."""
        return basis_at(self.basix, points)

    def dofs_from(self, values: Reals) -> Reals:
        """Its dofs from columns of values at :attr:`points`."""
        return self.basix.interpolation_matrix @ values

    def _transformed(self, how: str, rows: Reals) -> Reals:
        """Apply one of DOLFINx's transformations for the orientation of edges and faces."""
        if not self._dolfinx.needs_dof_transformations:
            return rows
        topology, rows = self.mesh.dolfinx.topology, np.array(rows, order="C")
        topology.create_entity_permutations()
        orientations = topology.get_cell_permutation_info()[: len(rows)]
        if len(rows):
            getattr(self._dolfinx, how)(
                rows.reshape(-1), orientations, int(np.prod(rows.shape[2:]))
            )
        return rows

    def coefficients(self, dofs: Reals) -> Reals:
        """Those of the reference cell's basis."""
        return self._transformed("Tt_apply", dofs)

    def oriented(self, rows: Reals) -> Reals:
        """From something linear in each reference basis function to the same for each dof's."""
        return self._transformed("T_apply", rows)

    def _mapped(
        self, how: Any, values: Reals, frame: Frame, cells: Indices, points: Reals
    ) -> Reals:
        """Basix's ``push_forward`` or ``pull_back``, at one point in each of these cells."""
        if not (self._is_mapped and len(values)):
            return values
        J = jacobians(self.mesh.cell, frame.nodes[self.mesh.cell_nodes[cells]], points)
        return how(np.ascontiguousarray(values), J, np.linalg.det(J), np.linalg.inv(J))

    def evaluate(self, dofs: list[Reals], frame: Frame, cells: Indices, points: Reals) -> Reals:
        """Fields at a reference point in each of these cells: ``(points, fields, width)``."""
        table = self.basix.tabulate(0, np.ascontiguousarray(points))[0]
        values = [np.einsum("nk,nkw->nw", self.coefficients(each)[cells], table) for each in dofs]
        return self._mapped(self.basix.push_forward, np.stack(values, axis=1), frame, cells, points)

    def on_cells(self, dofs: Reals, frame: Frame, points: Reals) -> Reals:
        """A field at the same reference points in every cell: ``(cells, points, width)``."""
        cells = np.repeat(self.mesh.own_cells, len(points))
        values = self.evaluate([dofs], frame, cells, np.tile(points, (len(dofs), 1)))
        return values.reshape(len(dofs), len(points), self.width)

    def interpolate(self, values: Reals, frame: Frame) -> Reals:
        """The dofs of a field, from its values of shape ``(cells, points, width)``."""
        count, matrix = len(values), self.basix.interpolation_matrix
        if self._is_mapped:
            cells = np.repeat(self.mesh.own_cells, len(self.points))
            rows, points = values.reshape(-1, 1, self.width), np.tile(self.points, (count, 1))
            values = self._mapped(self.basix.pull_back, rows, frame, cells, points).reshape(
                values.shape
            )
        by_component = values.transpose(0, 2, 1).reshape(count, matrix.shape[1])
        return self._transformed("Tt_inv_apply", by_component @ matrix.T)

    def integrals(self, frame: Frame, power: int = 1) -> Reals:
        """The integral of a power of each dof's basis function: ``(cells, dofs, width)``."""
        mesh, degree = self.mesh, max(self.basix.embedded_superdegree, 1)
        jacobian_degree = 0 if mesh.cell.is_affine else mesh.dim * mesh.cell.degree
        points, weights = mean_rule(mesh.cell.type, power * degree + jacobian_degree)
        volumes, tables = point_volumes(frame, points, weights), self.basix.tabulate(0, points)[0]
        if not (self._is_mapped or self._dolfinx.needs_dof_transformations):
            return np.tensordot(volumes, tables**power, 1)
        result = np.zeros((len(volumes), *tables.shape[1:]))
        for point, table, volume in zip(points, tables, volumes.T, strict=True):
            basis, at = np.broadcast_to(table, result.shape), np.tile(point, (len(result), 1))
            basis = self._mapped(self.basix.push_forward, basis, frame, mesh.own_cells, at)
            result += volume[:, None, None] * self.oriented(basis) ** power
        return result


class QuadratureElement:
    """Data at quadrature points, which represent the polynomial that fits them best on each cell.

    It has the attributes of :class:`PolynomialElement`.
    """

    width = 1
    is_nodal = is_cellwise = may_jump = True
    has_divergence = is_at_vertices = is_first_order = False

    def __init__(self, mesh: UserMesh, points: Reals, weights: Reals) -> None:
        self.mesh, self._rule_points, self._weights = mesh, points, weights
        self.points, self.dof_count = self._rule_points, len(self._rule_points)
        self.key: Any = self.points.tobytes()
        roots = np.sqrt(abs(self._weights))  # a few rules have a negative one
        for degree in range(HIGHEST_FIT, -1, -1):
            self._modes = functools.partial(
                basix.tabulate_polynomials, basix.PolynomialType.legendre, mesh.cell.type, degree
            )
            weighted = self._modes(self.points) * roots
            if len(weighted) <= len(roots) and np.linalg.cond(weighted) < ILL_POSED:
                break
        #: Takes the data to the polynomial's coefficients.
        self._fit = roots[:, None] * np.linalg.pinv(weighted)
        self.degree, self._to_dofs = degree, np.eye(self.dof_count)
        if degree > 1 and not mesh.cell.is_affine:
            # These data cannot be projected. So they are read at points on the facets too, through
            # which they pass from cell to cell however short a step is.
            element = lagrange(mesh.cell.type, degree)
            self.points, self._to_dofs = element.points, basis_at(element, self._rule_points)

    def basis(self, points: Reals) -> Reals:
        """As :meth:`PolynomialElement.basis`."""
        return (self._fit @ self._modes(np.ascontiguousarray(points))).T

    def dofs_from(self, values: Reals) -> Reals:
        """As :meth:`PolynomialElement.dofs_from`."""
        return self._to_dofs @ values

    def evaluate(self, dofs: list[Reals], frame: Frame, cells: Indices, points: Reals) -> Reals:
        """As :meth:`PolynomialElement.evaluate`."""
        modes = self._modes(np.ascontiguousarray(points))
        values = [np.einsum("nk,kn->n", (each @ self._fit)[cells], modes) for each in dofs]
        return np.stack(values, axis=1)[:, :, None]

    def interpolate(self, values: Reals, frame: Frame) -> Reals:
        """As :meth:`PolynomialElement.interpolate`."""
        return self.dofs_from(values[:, :, 0].T).T

    def integrals(self, frame: Frame) -> Reals:
        """The volume that each point represents: ``(cells, points, 1)``."""
        shares = self._weights / basix.cell.volume(self.mesh.cell.type)
        return point_volumes(frame, self._rule_points, shares)[:, :, None]


CellElement = PolynomialElement | QuadratureElement


def point_volumes(frame: Frame, points: Reals, shares: Reals) -> Reals:
    """The volume of each quadrature point in each cell, from its fraction of the reference cell."""
    mesh = frame.mesh
    if mesh.cell.is_affine:
        return np.outer(frame.volumes, shares)
    sizes = determinants(mesh.cell, frame.nodes[mesh.cell_nodes], points)
    return abs(sizes) * shares * basix.cell.volume(mesh.cell.type)
