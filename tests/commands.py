"""Runs the command on small cases and on a small mesh file."""

import json

import meshio
import numpy as np

from support import COMM, annulus_arrays
from tracemesh.cli import main
from tracemesh.parallel import on_root

FRONT = "tanh(12*(y - 0.3*x^2 - 0.1))"
SMALL = {
    "burgers": [
        "mesh.n=8",
        "burgers.reynolds=40",
        "time.dt=0.005",
        "time.end=0.25",
        "output.frame_every=10",
    ],
    "rising-bubble": [
        "mesh.n=5",
        "fluids.epsilon=0.05",
        "time.dt=0.005",
        "time.end=0.25",
        "output.frame_every=10",
    ],
}


def words(case, out, *settings, flags=()):
    pairs = [word for setting in [*SMALL.get(case, []), *settings] for word in ("--set", setting)]
    return ["run", str(case), "--out", str(out), "--no-plot", *pairs, *flags]


def run(*arguments, **more):
    return main(words(*arguments, **more))


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def ring():
    """Two materials and a tagged rim, with a linear field and a front."""
    points, cells = annulus_arrays(40, 7)
    rim = 240 + np.column_stack([np.arange(40), (np.arange(40) + 1) % 40])
    material = 1 + (np.linalg.norm(points[cells].mean(axis=1), axis=1) > 0.7)
    marks = [np.full(40, 5), material]
    return meshio.Mesh(
        np.pad(points, [(0, 0), (0, 1)]),
        [("line", rim), ("triangle", cells)],
        {"u": points @ [1.0, 2.0], "front": np.tanh(8 * points[:, 0])},
        {"gmsh:physical": marks, "gmsh:geometrical": marks},
        {"rim": np.array([5, 1]), "steel": np.array([1, 2])},
    )


def write_ring(path):
    on_root(COMM, lambda: meshio.gmsh.write(path, ring(), "2.2", binary=True))
    return path


def refused(capsys, status, words):
    lines = COMM.bcast(capsys.readouterr().err.splitlines())
    return status == 2 and len(lines) == 1 and words in lines[0]
