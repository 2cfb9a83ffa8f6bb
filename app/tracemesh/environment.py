"""Checks that DOLFINx and MPI are there and fit together, and says what to do if not."""

import functools
import os
import sys
import warnings

from tracemesh.errors import InputError

#: Where launchers tell a process how many were started, and which one it is.
_LAUNCHERS = [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")]
#: Slurm numbers its batch and interactive steps from here up.
_SPECIAL_STEPS = 0xFFFFFFF0


def launched() -> tuple[int, int]:
    """The number of processes and this one's rank, as the launcher gives them."""
    for size, rank in _LAUNCHERS:
        if size in os.environ:
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return 1, 0


def _slurm_tasks() -> tuple[int, int]:
    """The same from ``srun``. A batch script sees the job's task count too, but has no step."""
    if any(size in os.environ for size, _ in _LAUNCHERS):  # mpirun starts its helpers by srun
        return 1, 0
    in_step = 0 <= int(os.environ.get("SLURM_STEP_ID", -1)) < _SPECIAL_STEPS
    count = os.environ.get("SLURM_STEP_NUM_TASKS") or in_step and os.environ.get("SLURM_NTASKS")
    return (int(count), int(os.environ.get("SLURM_PROCID", 0))) if count else (1, 0)


def rank() -> int:
    """This process's rank, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        return int(mpi.COMM_WORLD.rank)
    return launched()[1] or _slurm_tasks()[1]


def _start_mpi() -> bool:
    """Start MPI, and return whether it belongs to the launcher."""
    import mpi4py

    # Under Open MPI's launcher, MPICH aborts as it starts. So ask its name first.
    careful = _LAUNCHERS[0][0] in os.environ and "mpi4py.MPI" not in sys.modules
    if careful:
        mpi4py.rc(initialize=False, finalize=True)
    with warnings.catch_warnings():  # the caller names a foreign mpirun
        warnings.filterwarnings("ignore", "suspicious MPI")
        from mpi4py import MPI
    if careful:
        if MPI.get_vendor()[0] == "MPICH":
            return False
        MPI.Init_thread()
    return launched()[0] == 1 or MPI.COMM_WORLD.size > 1


@functools.cache
def require_dolfinx() -> None:
    """Import MPI and then DOLFINx, or raise an ImportError of one sentence."""
    try:
        if fits := _start_mpi():
            import dolfinx
            import petsc4py  # noqa: F401
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"DOLFINx with petsc4py is needed ({str(error).splitlines()[0]}): install "
            "fenics-dolfinx from conda-forge or Spack, or on Linux x86-64 tracemesh with the extra "
            "[binary]."
        ) from error
    if not fits:
        raise ImportError(
            "This mpirun belongs to another MPI than the one DOLFINx was built with: use the "
            "mpirun of the same environment (with tracemesh[binary], the one beside the tracemesh "
            "command)."
        )
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 10):
        raise ImportError(
            f"DOLFINx 0.10 or newer is needed, not {dolfinx.__version__}: upgrade it."
        )


def require_one_world() -> None:
    """Refuse tasks of ``srun`` that would each do the whole run, into the same files."""
    from mpi4py import MPI

    if (count := _slurm_tasks()[0]) > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"srun started {count} tasks but did not join them into one MPI world: pass the --mpi "
            "of this MPI (srun --mpi=list names them), or start them with its mpirun."
        )
