"""What the command loads and compiles: for ``--help``, on a cold cache, and on a warm one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import launcher, rows


def measure(name: str, ranks: int, words: list[str], folder: Path) -> dict:
    """Run the command with a cache in ``folder``."""
    before, began = set(folder.rglob("*.so")), time.perf_counter()
    result = subprocess.run(
        [*launcher(ranks), sys.executable, "-X", "importtime", "-m", "tracemesh", *words],
        cwd=folder,
        env=os.environ | {"XDG_CACHE_HOME": str(folder)},
        capture_output=True,
        text=True,
        check=True,
    )
    return {
        "": name,
        "seconds": time.perf_counter() - began,
        "compiled": len(set(folder.rglob("*.so")) - before),
        "loads": ", ".join(m for m in ("dolfinx", "vtkmodules") if m in result.stderr) or "neither",
    }


if __name__ == "__main__":
    run = ["run", "sine", "--no-plot"]
    other = ["--set", "mesh.n=50", "--set", "mover.gamma=1.5", "--set", "metric.volume_ratio=4"]
    tries = [
        ("--help", 1, ["--help"]),
        ("cold, 2 ranks", 2, run),
        ("other numbers", 1, run + other),
    ]
    with tempfile.TemporaryDirectory() as folder:
        print(rows([measure(*one, Path(folder)) for one in tries]))
