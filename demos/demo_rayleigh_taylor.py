# # Rayleigh-Taylor: a built-in model from a script
#
# A heavy fluid sinks into a light one, while the mesh follows their interface. This is the
# paper's case, coarsened so that it ends in a minute or so. `main` takes the words of a
# `tracemesh` command line; `tracemesh run rayleigh-taylor --print` lists the keys.

import json
import sys
from pathlib import Path

from mpi4py import MPI

from tracemesh.cli import main

n = int(sys.argv[1]) if sys.argv[1:] else 20

# The interface must be about as wide as the smallest cells, and cross few of them in a step.

settings = {
    "mesh.n": n,
    "time.dt": 0.08 / n,
    "fluids.epsilon": 0.2 / n,
    "fluids.mobility": 0.002 / n,
    "output.frame_every": 2 * n,
}
words = [f"--set={key}={value}" for key, value in settings.items()]
if status := main(["run", "rayleigh-taylor", "--out", "rayleigh_taylor", "--overwrite", *words]):
    sys.exit(status)

# The folder holds `snapshots.png`, a series for ParaView, and the history.

first, *_, last = json.loads(Path("rayleigh_taylor/summary.json").read_text())["history"]
if MPI.COMM_WORLD.rank == 0:
    print(f"the spike fell from y = {first['spike_y']:.3f} to {last['spike_y']:.3f}")
assert last["spike_y"] < first["spike_y"] - 0.2 and abs(last["mass"] - first["mass"]) < 1e-10
