"""The ``tracemesh`` command. Its exit status is 0 if done, 2 for bad input, 1 if a solve failed."""

import signal
import sys
import threading
import traceback
from collections.abc import Sequence

from tracemesh.cli.parser import parse
from tracemesh.environment import rank, require_dolfinx, require_one_world
from tracemesh.errors import InputError, SolveError, Stopped
from tracemesh.progress import write


def _fail(message: object, status: int) -> int:
    if rank() == 0:
        write(sys.stderr, " ".join(["tracemesh:", *str(message).splitlines()]) + "\n")
    return status


def _abort_others(status: int) -> None:
    """End the ranks that may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)


def _survive_closed_pipes() -> None:
    """PETSc takes SIGPIPE for a crash. Ignored, it is an error of the one write."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def main(words: Sequence[str] | None = None) -> int:
    """Run the ``tracemesh`` command from Python.

    Errors are printed, and not raised.

    Args:
        words: The command-line arguments, without the program name. Defaults to ``sys.argv[1:]``.

    Returns:
        The exit status: 0 on success, 2 for invalid input, 1 if a solver failed or stalled, and 128
            plus the number of a signal that stopped the run. An unexpected exception gives 1, and
            under MPI aborts all ranks.

    Raises:
        SystemExit: After printing ``--help`` or ``--version``.
    """
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.command == "plot" or getattr(arguments, "print_case", False):
            from tracemesh.cli import offline as commands
        else:
            require_dolfinx()
            require_one_world()
            from tracemesh.cli import commands  # type: ignore[no-redef]

            _survive_closed_pipes()
        getattr(commands, arguments.command)(arguments)
    except (InputError, ImportError) as error:
        return _fail(error, 2)
    except OSError as error:
        return _fail(f"{error}. Check the path, its permissions and the space on its disk.", 2)
    except SolveError as error:
        return _fail(error, 1)
    except Stopped as stop:
        return _fail("Stopped after a checkpoint: add --resume to continue.", 128 + stop.args[0])
    except KeyboardInterrupt:
        _fail("Stopped.", 0)
        _abort_others(128 + signal.SIGINT)
        return 128 + signal.SIGINT
    except Exception:
        traceback.print_exc()
        _abort_others(1)
        return 1
    return 0
