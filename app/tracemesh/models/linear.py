"""The PETSc KSPs of two-phase flow: MUMPS for small systems, and ``fieldsplit`` for the others."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from tracemesh import jit
from tracemesh.arrays import Indices
from tracemesh.models.base import dimension
from tracemesh.petsc import options, reason_name, use_mumps

#: Up to this many unknowns, by dimension, reused factors are faster than the Krylov method.
DIRECT_UP_TO = {2: 1_000_000, 3: 20_000}
#: Newton's method takes the next digits. The norm is the preconditioned one, which is near the
#: error; that of the residual would overlook the small cells at the interface.
KRYLOV: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-2,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 60,
}
#: One cycle of PETSc's own multigrid, which every build has. With one sweep of the smoother, the
#: iterations grow with the mesh. Chebyshev's method damps the sweeps, which alone can diverge for
#: quadratic elements where many ranks meet.
MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
}
#: The pressure has a twentieth of the unknowns, so a thorough cycle costs little. The threshold
#: lets the coarsening follow stretched cells.
PRESSURE_MULTIGRID = MULTIGRID | {
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_max_it": 4,
}

type Conditions = Sequence[dolfinx.fem.DirichletBC]


def _prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in values.items()}


class _Matrix:
    """A bilinear form and its matrix."""

    def __init__(self, form: ufl.Form, held: Conditions = ()) -> None:
        self._form = jit.form(form.arguments()[0].ufl_function_space().mesh.comm, form)
        self._held, self.mat = list(held), dolfinx.fem.petsc.create_matrix(self._form)

    def assemble(self) -> None:
        self.mat.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.mat, self._form, bcs=self._held)
        self.mat.assemble()


class LinearSolver:
    """A Jacobian and its KSP. A subclass says how to split it. Every method is collective.

    Args:
        given: The user's options for all solvers, of which this takes those with its prefix.

    Attributes:
        solves, iterations: How many there have been.
    """

    #: The prefix of the options, without its underscore.
    name: str
    #: The default options that go with ``pc_type = "fieldsplit"``.
    splitting: dict[str, Any]

    def __init__(self, jacobian: ufl.Form, held: Conditions, given: Mapping[str, Any]) -> None:
        space, self._prefix = jacobian.arguments()[0].ufl_function_space(), f"{self.name}_"
        own = {
            k.removeprefix(self._prefix): v for k, v in given.items() if k.startswith(self._prefix)
        }
        is_small = dimension(space) <= DIRECT_UP_TO[space.mesh.topology.dim]
        is_split = any("fieldsplit" in key for key in own) or not is_small
        method = own.get("pc_type", "fieldsplit" if is_split else "lu")
        self._is_split = method == "fieldsplit"
        defaults = {"ksp_type": "preonly"} if method == "lu" else KRYLOV
        blocks = self.splitting if self._is_split else {}
        self._advice = f"the options petsc.{self._prefix}*"
        values = defaults | blocks | {"pc_type": method} | own
        self._configured = functools.partial(options, values, self._prefix, self._advice)
        self._matrices, self.solves, self.iterations = [_Matrix(jacobian, held)], 0, 0
        self.ksp = PETSc.KSP().create(space.mesh.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(self._matrices[0].mat)
        with self._configured():
            if self._is_split:
                self.ksp.getPC().setType(method)
                self._split(self.ksp.getPC())
            self.ksp.setFromOptions()
            if method == "lu" and own.get("pc_factor_mat_solver_type", "mumps") == "mumps":
                use_mumps(self.ksp.getPC(), self._matrices[0].mat)
                if space.mesh.topology.dim == 2:  # where minimum degree fills least
                    self.ksp.getPC().getFactorMatrix().setMumpsIcntl(7, 0)

    def _split(self, pc: PETSc.PC) -> None:
        """Define the blocks, and add any matrices that they need."""
        raise NotImplementedError

    def _set_up_blocks(self, pc: PETSc.PC) -> None:
        """Complete the blocks' solvers, which exist only once the PC is set up."""

    def set_up(self) -> None:
        """Assemble the matrices as they are now, and factorise or precondition them."""
        for matrix in self._matrices:
            matrix.assemble()
        with self._configured():
            self.ksp.setUp()
            self.ksp.getPC().setUp()
            if self._is_split:
                self._set_up_blocks(self.ksp.getPC())

    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> str:
        """Return "", or in words how the solve has failed."""
        with self._configured():
            self.ksp.solve(right_side, solution)
        self.solves, self.iterations = self.solves + 1, self.iterations + self.ksp.its
        if (reason := self.ksp.getConvergedReason()) > 0:
            return ""
        return f"the linear solver ended with {reason_name(reason, PETSc.KSP)}; see {self._advice}"

    def close(self) -> None:
        """Free the matrices and the factors."""
        for item in (self.ksp, *(matrix.mat for matrix in self._matrices)):
            item.destroy()


class PhaseSolver(LinearSolver):
    """Cahn-Hilliard, by a block Gauss-Seidel sweep over φ and μ. It needs ``combined_tests``."""

    name = "phase"
    splitting = (
        {"pc_fieldsplit_type": "multiplicative"}
        | _prefixed("fieldsplit_phi_", MULTIGRID)
        | _prefixed("fieldsplit_mu_", MULTIGRID)
    )

    def _split(self, pc: PETSc.PC) -> None:
        pc.setFieldSplitFields(2, ("phi", [0]), ("mu", [1]))


class FlowSolver(LinearSolver):
    """Navier-Stokes, by the Schur complement of the pressure.

    Its inverse is taken as that of a Laplacian plus that of a mass matrix (Cahouet and Chabard,
    Int. J. Numer. Meth. Fluids 8, 1988). The first holds where inertia rules, the second where
    viscosity does.

    Args:
        dofs: The local dofs of the velocity, with a row for each node, and those of the pressure.
        schur: The two forms, on the pressure's own space, and the conditions of that space.
    """

    name = "flow"
    splitting = (
        {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
        # Inertia rules the velocity's block, so ILU is twice as fast as multigrid. The latter's
        # options are set for a user who chooses it for a viscous flow. Without the overlap of
        # additive Schwarz, eight ranks need half as many iterations again as one.
        | _prefixed("fieldsplit_u_", MULTIGRID | {"ksp_type": "preonly", "pc_type": "asm"})
        | _prefixed("fieldsplit_p_", {"ksp_type": "preonly", "pc_type": "composite"})
        | _prefixed("fieldsplit_p_", {"pc_composite_pcs": "gamg,jacobi"})
        | _prefixed("fieldsplit_p_sub_0_", PRESSURE_MULTIGRID)
    )

    def __init__(
        self,
        jacobian: ufl.Form,
        held: Conditions,
        given: Mapping[str, Any],
        dofs: tuple[Indices, Indices],
        schur: tuple[ufl.Form, ufl.Form, Conditions],
    ) -> None:
        self._dofs, self._schur = dofs, schur
        super().__init__(jacobian, held, given)

    def _split(self, pc: PETSc.PC) -> None:
        first, end = self._matrices[0].mat.getOwnershipRange()
        for name, dofs in zip("up", self._dofs, strict=True):
            owned = first + dofs[dofs < end - first]
            rows = PETSc.IS().createGeneral(owned.astype(PETSc.IntType), pc.comm)
            rows.setBlockSize(int(np.prod(dofs.shape[1:])))
            pc.setFieldSplitIS((name, rows))
            rows.destroy()
        laplacian, mass, held = self._schur
        self._matrices += [_Matrix(laplacian, held), _Matrix(mass, held)]
        pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, self._matrices[1].mat)

    def _set_up_blocks(self, pc: PETSc.PC) -> None:
        pressure = pc.getFieldSplitSubKSP()[1].getPC()
        if pressure.getType() == "composite":
            for i, matrix in enumerate(self._matrices[1:]):
                pressure.getCompositePC(i).setOperators(matrix.mat)
