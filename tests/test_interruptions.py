"""Nothing hangs, and nothing is lost: garbage collection, killed compilers, and batch systems."""

import gc
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from petsc4py import PETSc

from support import COMM, execute, front, launch, square
from tracemesh import HessianMetric, InputError, MeshMover, jit
from tracemesh.io import checkpoint

SINE = ["-m", "tracemesh", "run", "sine", "--set", "mesh.n=6", "--no-plot"]
BURGERS = [
    "-m",
    "tracemesh",
    "run",
    "burgers",
    "--set",
    "mesh.n=6",
    "--set",
    "time.end=0",
    "--no-plot",
]


def test_ranks_may_collect_garbage_at_different_times():
    class Simulation:
        def __init__(self):
            self.cycle = self
            self.mover = MeshMover(square(8), HessianMetric(front), petsc_options={"pc_type": "lu"})

    gc.disable()
    try:
        for turn in range(4):
            assert Simulation().mover.move().converged
            if COMM.rank == turn % COMM.size:
                gc.collect()
            COMM.Barrier()
    finally:
        gc.enable()


def test_a_dropped_mover_is_freed_by_the_time_the_next_is_made():
    mover = MeshMover(square(6), HessianMetric(front))
    mover.move()
    witness = PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)
    for item in mover._method.schedule.problem.objects:
        item.compose("witness", witness)
    assert witness.getRefCount() > 6
    del item, mover
    MeshMover(square(6), HessianMetric(front))
    assert witness.getRefCount() == 1


def test_close_and_with():
    with MeshMover(mesh := square(6), HessianMetric(front)) as mover:
        assert mover.step(0.1)
        objects, moved = mover._method.schedule.problem.objects, mesh.geometry.x.copy()
        assert all(item.handle for item in objects)
    assert not any(item.handle for item in objects)
    mover.close()
    for call in (mover.move, lambda: mover.step(0.1)):
        with pytest.raises(InputError, match="closed"):
            call()
    assert np.array_equal(mesh.geometry.x, moved) and mover.quality().q_geo > 1


def test_an_error_on_one_rank_leaves_a_with_block_at_once():
    mover = MeshMover(square(6), HessianMetric(front), petsc_options={"pc_type": "lu"})
    mover.move()
    if COMM.rank == 0:
        with pytest.raises(ZeroDivisionError), mover:
            raise ZeroDivisionError
    COMM.Barrier()


@pytest.mark.serial
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGKILL, 1), (signal.SIGINT, 2)])
def test_a_run_recovers_from_a_compile_that_was_interrupted(folder, number, ranks):
    def unfinished():
        return [path for path in folder.rglob("*.c") if not path.with_suffix(".c.cached").exists()]

    slow = folder / "cc"
    slow.write_text('#!/bin/sh\ncase "$*" in *libffcx*) sleep $PAUSE;; esac\nexec cc "$@"\n')
    slow.chmod(0o755)
    environment = {"XDG_CACHE_HOME": str(folder), "CC": str(slow)}
    process = subprocess.Popen(
        launch(1, *BURGERS),
        cwd=folder,
        env=os.environ | environment | {"PAUSE": "60"},
        start_new_session=True,
        # A shell's background jobs, and so their children, ignore SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None and not unfinished():
        time.sleep(0.01)
    os.killpg(process.pid, number)
    assert process.wait(60) != 0 and unfinished()
    result = execute(ranks, *BURGERS, cwd=folder, PAUSE="0", **environment)
    assert result.returncode == 0 and not unfinished()


@pytest.mark.serial
def test_a_compile_that_is_under_way_is_left_alone(folder, monkeypatch):
    def no_locks(*_):
        raise OSError("Function not implemented")

    def survives():
        with jit.compiling(COMM):
            return source.exists()

    monkeypatch.setattr(jit, "directory", lambda: folder)
    source = folder / "libffcx_forms_0.c"
    with pytest.raises(KeyboardInterrupt), jit.compiling(COMM):
        source.touch()
        assert survives()
        raise KeyboardInterrupt
    assert not survives()

    # On GPFS a lock can be taken while another node holds it, and here a compile was interrupted.
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(jit.fcntl, "flock", lambda *_: None)
        elsewhere.setattr("platform.node", lambda: "another")
        with jit.compiling(COMM):
            source.touch()
            elsewhere.setattr("platform.node", lambda: "this")
            with pytest.raises(KeyboardInterrupt), jit.compiling(COMM):
                raise KeyboardInterrupt
            assert survives()
    monkeypatch.setattr(jit.fcntl, "flock", no_locks)
    source.touch()
    assert survives()
    os.utime(source, (0, 0))
    assert not survives()


def test_compiled_code_is_kept_by_architecture(monkeypatch):
    here = jit.directory()
    monkeypatch.setattr("platform.machine", lambda: "another")
    assert jit.directory() != here


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_closed_pipe_does_not_end_a_run(folder, ranks):
    """Each rank's own output is closed. That of mpirun is mpirun's matter."""
    script = "import os, sys; from tracemesh.cli import main\n"
    script += "read, write = os.pipe(); os.close(read); os.dup2(write, 1); sys.exit(main())"
    words = ["run", "burgers", "--set", "mesh.n=6", "--set", "time.end=0.02", "--no-plot"]
    result = execute(ranks, "-c", script, *words, cwd=folder)
    assert (result.returncode, result.stderr) == (0, "")
    assert '"done"' in (folder / "results/burgers/summary.json").read_text()


@pytest.mark.serial
def test_tasks_of_srun_that_are_not_one_world_are_refused(folder):
    step = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_ID": "0"}
    results = [execute(1, *SINE, cwd=folder, SLURM_PROCID=task, **step) for task in "01"]
    assert [(r.returncode, r.stderr.count("\n")) for r in results] == [(2, 1), (2, 0)]
    assert "srun started 2 tasks" in results[0].stderr and not (folder / "results").exists()
    # A batch script's own commands, and an mpirun within a step, are in order.
    assert execute(1, *SINE, cwd=folder, SLURM_NTASKS="2", SLURM_PROCID="0").returncode == 0
    joined = execute(2, *SINE, cwd=folder, SLURM_PROCID="1", **step)
    assert joined.returncode == 0 and joined.stdout.count("on 2 ranks") == 1


@pytest.mark.serial
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_signal_is_answered_within_one_step(folder, name):
    script = f"""
import os, signal, sys
from tracemesh.cli import main
from tracemesh.environment import require_dolfinx
require_dolfinx()
from tracemesh.models.burgers import Burgers
solve = Burgers.solve
def interrupted(self, t, dt, **more):
    if round(t / dt) == 6 and self.mesh.comm.rank == 1:
        os.kill(os.getpid(), signal.{name})
    solve(self, t, dt, **more)
Burgers.solve = interrupted
sys.exit(main())
"""
    words = ["run", "burgers", "--set", "mesh.n=6", "--out", folder / "run", "--no-plot"]
    result = execute(2, "-c", script, *words)
    assert result.returncode == 128 + getattr(signal, name) and "--resume" in result.stderr
    assert checkpoint.read_header(folder / "run/checkpoint.bin")["record"]["step"] == 7
