"""Runs every benchmark, or those that are named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

NAMES = [
    "payoff",
    "time_steps",
    "interface",
    "deforming",
    "deforming.metric",
    "deforming.remeshing",
    "remesh_size",
    "never_worse",
    "smoothing",
    "speed",
    "scale",
    "ranks",
    "startup",
    "leaks",
    "burgers",
    "two_phase",
    "tetrahedra",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {unknown.pop()}: choose from {', '.join(NAMES)}.")
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        subprocess.run([sys.executable, "-m", name], cwd=Path(__file__).parent, check=True)
