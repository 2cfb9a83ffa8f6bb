"""The mover follows the conventions of PETSc and DOLFINx."""

import numpy as np
import pytest
from petsc4py import PETSc

from support import annulus_arrays, execute, from_arrays, front, square, vertices
from tracemesh import HessianMetric, InputError, MeshMover, PublishedSchedule
from tracemesh.flow.steady import schedule
from tracemesh.petsc import MUMPS_WORKSPACE


def test_each_mover_reads_the_options_with_its_own_prefix():
    PETSc.Options()["first_snes_max_it"] = 7
    try:
        first, second = (
            MeshMover(square(4), petsc_options={"snes_max_it": 5}, petsc_options_prefix=prefix)
            for prefix in ("first_", "second_")
        )
    finally:
        del PETSc.Options()["first_snes_max_it"]
    assert first.solver.getOptionsPrefix() == "first_"
    assert [each.solver.getTolerances()[3] for each in (first, second)] == [7, 5]
    assert not PETSc.Options().hasName("second_snes_max_it")
    for prefix in ("", "-a_", "a b", None):
        with pytest.raises(InputError, match="petsc_options_prefix"):
            MeshMover(square(4), petsc_options_prefix=prefix)


def test_the_solver_keeps_its_monitor_when_a_curved_domain_begins_to_move():
    mover = MeshMover(from_arrays(*annulus_arrays(24, 5)), HessianMetric(front))
    solver, norms = mover.solver, []
    solver.setMonitor(lambda snes, step, norm: norms.append(norm))
    assert solver.getType() == "qn"
    for call in (mover.move, lambda: mover.step(0.1, displacement=(0.1, 0))):
        norms.clear()
        call()
        assert mover.solver is solver and norms[1] < norms[0]


@pytest.mark.serial
@pytest.mark.parametrize(
    "options, solvers",
    [({"snes_monitor": None, "ksp_converged_reason": None}, 1), ({"ksp_rtol": 0.05}, 2)],
)
def test_only_an_option_that_changes_the_solve_needs_a_control(options, solvers, monkeypatch):
    made, make = [], schedule.SteadyProblem
    monkeypatch.setattr(schedule, "SteadyProblem", lambda *a, **k: made.append(0) or make(*a, **k))
    assert MeshMover(square(8), HessianMetric(front), petsc_options=options).move().converged
    assert len(made) == solvers


def test_a_solver_that_is_weakened_directly_is_not_reported_as_converged():
    mover = MeshMover(square(24), HessianMetric(front))
    mover.solver.getKSP().setType("preonly")
    mover.solver.getKSP().getPC().setType("jacobi")
    assert not mover.move(max_epochs=4, tolerance=0.2).converged


@pytest.mark.parametrize("workspace", [None, 333])
@pytest.mark.parametrize("published", [None, PublishedSchedule(epochs=1)])
def test_mumps_has_its_workspace_unless_the_user_sets_one(published, workspace):
    options = {"pc_type": "lu"} | ({"mat_mumps_icntl_14": workspace} if workspace else {})
    mover = MeshMover(
        mesh := square(6), HessianMetric(front), schedule=published, petsc_options=options
    )
    mover.move()
    factors = mover.solver.getKSP().getPC().getFactorMatrix()
    assert factors.getMumpsIcntl(14) == (workspace or MUMPS_WORKSPACE)
    assert factors.getMumpsInfog(7) != 1  # which would be PETSc's ordering, with far more fill
    assert not np.allclose(vertices(mesh), vertices(square(6)))


@pytest.mark.serial
def test_log_view_lists_the_calls():
    script = """
from mpi4py import MPI
import dolfinx, tracemesh
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
mover = tracemesh.MeshMover(mesh, tracemesh.HessianMetric(lambda x: x[0] ** 9))
mover.move(), mover.step(0.1), mover.step(0.1)
"""
    lines = execute(2, "-c", script, PETSC_OPTIONS="-log_view").stdout.splitlines()
    counts = dict(line.split()[:2] for line in lines if line.startswith("tracemesh."))
    assert [counts[f"tracemesh.{name}"] for name in ("set_up", "move", "step")] == ["1", "1", "2"]
