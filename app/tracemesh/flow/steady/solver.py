"""The default options of the SNES, and its preconditioner."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tracemesh.errors import InputError
from tracemesh.flow.core.energy import Energy
from tracemesh.flow.core.problem import DIRECT, NEGLIGIBLE_FORCE, Problem
from tracemesh.parallel import global_norm
from tracemesh.petsc import chosen_options, only_reports, options

#: L-BFGS from the tangent, with a line search on the energy. An epoch's metric is soon outdated,
#: so its solve is short, and too short for a restart.
QUASI_NEWTON = {
    "snes_type": "qn",
    "snes_qn_scale_type": "jacobian",
    "snes_qn_restart_type": "none",
    "snes_qn_m": 1,
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
}
#: It takes a second step, with a secant update, if the first leaves over a quarter of the residual.
SHORT_SOLVE = {"snes_max_it": 2, "snes_rtol": 0.25, "snes_stol": 0}
#: One digit is enough in a linear solve. With less, time steps cannot skip epochs, and a fixed
#: number of cycles would leave a mesh with thin boundary layers far from its optimum.
KRYLOV = {"ksp_rtol": 0.1, "ksp_max_it": 200, "ksp_converged_maxits": True}
CONJUGATE_GRADIENTS = {"ksp_type": "cg", "ksp_norm_type": "natural"}
#: Near the steady state the tangent is that of the reference mesh under a constant metric, whatever
#: the mesh has become. So the coarse levels are built once, from that, and only the smoother reads
#: the tangent of the epoch. One SOR sweep is the cheapest smoother.
MULTIGRID = {
    "snes_lag_preconditioner": -2,
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_esteig_ksp_type": "cg",
    "pc_gamg_esteig_ksp_max_it": 6,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def default_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that go with the user's: those of a part that the user replaces are left out."""
    nonlinear = QUASI_NEWTON | ({} if "snes_max_it" in given else SHORT_SOLVE)
    if given.get("pc_type") in DIRECT:
        return nonlinear | {"ksp_type": "preonly"}
    method = CONJUGATE_GRADIENTS if given.get("ksp_type", "cg") == "cg" else {}
    preconditioner = MULTIGRID if given.get("pc_type", "gamg") == "gamg" else {}
    return nonlinear | KRYLOV | method | preconditioner


class SteadyProblem(Problem):
    """The minimisation of the frozen energy, with a positive definite approximate tangent.

    Attributes:
        stiffness: That of each owned node on the reference mesh, once it is set up.
    """

    def __init__(self, energy: Energy, given: Mapping[str, Any], prefix: str) -> None:
        super().__init__(energy, default_options(given), given, is_stage=False, prefix=prefix)
        self.stiffness, self._is_set_up = np.empty(0), False
        self._first_atol = self.snes.getTolerances()[1]
        self._first_configuration = self._configuration()

    def _configuration(self) -> list[Any]:
        """What a user may have changed through ``MeshMover.solver``, other than ``atol``."""
        ksp, search = self.snes.getKSP(), self.snes.getLineSearch()
        rtol, _, stol, max_it = self.snes.getTolerances()
        types = [each.getType() for each in (self.snes, search, ksp, ksp.getPC())]
        return [*types, rtol, stol, max_it, ksp.getTolerances(), search.getTolerances()]

    def is_default(self) -> bool:
        """Whether the user has left the solver as it is. Monitors do not count."""
        has_options = not all(map(only_reports, chosen_options(self._given, self.prefix)))
        return not has_options and self._configuration() == self._first_configuration

    def update_constraints(self) -> None:
        """Take over the energy's present constraints, which need new multigrid levels."""
        super().update_constraints()
        if "snes_lag_preconditioner" in self.settings:
            self.snes.getKSP().getPC().reset()
        self._is_set_up = False

    def set_up(self) -> None:
        """Build what depends on the reference mesh alone, once. That unfreezes the metric."""
        if self._is_set_up:
            return
        energy, grid = self.energy, self.energy.grid
        energy.freeze_reference()
        diagonal = self.matrix.mat.createVecRight()  # at first it is a shift of 0
        self.snes.computeJacobian(diagonal, self.matrix.mat)
        self.matrix.mat.getDiagonal(diagonal)
        stiffness = diagonal.array_r.real.reshape(-1, grid.dim).mean(axis=1)
        diagonal.destroy()
        stiffness = grid.periodic.copy_to_followers(stiffness) if grid.periodic else stiffness

        # The force that a shift by one cell would meet is the scale, whatever the density's units.
        volumes = grid.patch_sum(energy.reference_volumes) / grid.valence
        force = global_norm(grid.comm, stiffness * volumes[: grid.owned] ** (1 / grid.dim))
        if not np.isfinite(force):
            raise InputError("density is not finite at A = I: rescale or correct it.")
        if "snes_atol" not in self.settings and self.snes.getTolerances()[1] == self._first_atol:
            self.snes.setTolerances(atol=NEGLIGIBLE_FORCE * force)
        if "snes_lag_preconditioner" in self.settings:
            with options(self.settings, self.prefix):
                self.snes.getKSP().setOperators(self.matrix.mat)
                self.snes.getKSP().setUp()
        self.stiffness, self.tangents, self._is_set_up = stiffness, 0, True
