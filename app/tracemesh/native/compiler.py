"""Compiles C into shared libraries in the FEniCS cache."""

import hashlib
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from tracemesh import jit
from tracemesh.errors import InputError


def _compiler() -> list[str]:
    configured = shlex.split(jit.compiler())
    if not shutil.which(configured[0]):
        raise InputError(
            f"FEniCSx compiles forms as it runs, and the C compiler '{configured[0]}' was not "
            "found: install one (apt install gcc libc6-dev python3-dev), or name yours in CC."
        )
    return configured


def shared_library(source: str, flags: Sequence[str]) -> Path:
    """The file of a C text that needs none of our headers, compiled if the cache lacks it."""
    digest = hashlib.sha1((source + " ".join(flags)).encode()).hexdigest()
    target = jit.directory() / f"libtracemesh_{digest}.so"
    if target.exists():
        return target
    if not jit.is_writable(target.parent):
        raise jit.cannot_compile(target.parent)
    # Built aside and renamed, so that programs that start together cannot collide.
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder, target.name)
        command = [*_compiler(), *flags, "-shared", "-fPIC", "-xc", "-", "-o", str(built), "-lm"]
        result = subprocess.run(command, input=source, capture_output=True, encoding="utf-8")
        if result.returncode:
            raise InputError(
                f"The C compiler '{command[0]}' does not work ({result.stderr.strip()[:200]}): "
                "install gcc and libc6-dev, or name another in CC."
            )
        built.replace(target)
    return target


def joined(*paths: Path) -> str:
    """Files as one text. Headers come first, so no line that includes one of them is left."""
    lines = (line for path in paths for line in path.read_text("utf-8").splitlines(keepends=True))
    return "".join(line for line in lines if not line.startswith('#include "'))
