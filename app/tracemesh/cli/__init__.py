"""The ``tracemesh`` command. Its exit status is 0 if done, 2 for bad input, 1 if a solve failed."""

import signal
import sys
import traceback
from collections.abc import Sequence

from tracemesh.cli.parser import parse
from tracemesh.environment import rank, require_dolfinx
from tracemesh.errors import InputError, SolveError, Stopped


def _fail(message: object, status: int) -> int:
    if rank() == 0:
        print("tracemesh:", *str(message).splitlines(), file=sys.stderr, flush=True)
    return status


def _abort_others(status: int) -> None:
    """End the ranks that may be waiting for this one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        if arguments.command == "plot" or getattr(arguments, "print_case", False):
            from tracemesh.cli import offline as commands
        else:
            require_dolfinx()
            from tracemesh.cli import commands  # type: ignore[no-redef]
        getattr(commands, arguments.command)(arguments)
    except (InputError, ImportError) as error:
        return _fail(error, 2)
    except OSError as error:
        return _fail(f"{error}. Check the path, its permissions and the space on its disk.", 2)
    except SolveError as error:
        return _fail(error, 1)
    except Stopped as stop:
        return _fail("Stopped, and saved: add --resume to go on.", 128 + stop.args[0])
    except KeyboardInterrupt:
        _fail("Stopped.", 0)
        _abort_others(128 + signal.SIGINT)
        return 128 + signal.SIGINT
    except Exception:
        traceback.print_exc()
        _abort_others(1)
        return 1
    return 0
