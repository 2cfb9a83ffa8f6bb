"""Moving, with a remesh whenever the mover asks. Arguments pick motions by a part of a name."""

import sys
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

import tracemesh
from deforming.metric import poisson
from deforming.motions import MOTIONS, MOVING, Array, Motion, by_gmsh
from tracemesh.progress import say, table


def long_tow(width: float = 0.1) -> Motion:
    """A ball of diameter 0.4 goes ten diameters along a square pipe."""

    def distance(x: Array, t: float) -> Array:
        return abs(np.linalg.norm(x - [[0.7 + 4 * t], [0.5], [0.5]], axis=0) - 0.2)

    def make(comm: MPI.Comm) -> tuple[dolfinx.mesh.Mesh, dict]:
        def draw(occ) -> None:
            occ.cut([(3, occ.addBox(0, 0, 0, 5.4, 1, 1))], [(3, occ.addSphere(0.7, 0.5, 0.5, 0.2))])

        mesh = by_gmsh(comm, 3, draw, width).mesh
        facets = dolfinx.mesh.locate_entities(mesh, 2, lambda x: distance(x, 0) < 1e-7)
        return mesh, {"facet_tags": dolfinx.mesh.meshtags(mesh, 2, np.sort(facets), MOVING)}

    return Motion(3, make, lambda x, start, end: x + [[4 * (end - start)], [0], [0]], distance)


@dataclass(frozen=True)
class Outcome:
    """Ratios are to the input mesh's."""

    remeshes: int
    greatest_error: float
    cells: float
    moving_area: float


def _area(mesh: dolfinx.mesh.Mesh, tags: dict) -> float:
    facets, dim = tags["facet_tags"].find(MOVING), mesh.topology.dim
    owned = facets[facets < mesh.topology.index_map(dim - 1).size_local]
    edges = np.diff(
        mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, owned)], axis=1
    )
    return mesh.comm.allreduce(np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum())


def follow(motion: Motion, comm: MPI.Comm, steps: int, *, remeshes: bool = True) -> Outcome:
    """Solve for a layer on the moving side at each step."""

    def layer(x: Array, t: float) -> Array:
        return np.exp(-10 * motion.distance(x, t))

    def count(mesh: dolfinx.mesh.Mesh) -> int:
        return mesh.topology.index_map(motion.dim).size_global

    mesh, tags = motion.make(comm)
    mover, solve = tracemesh.MeshMover(mesh, **tags), poisson(mesh, layer)[1]
    errors, made, first = [solve(0)], 0, np.array([count(mesh), _area(mesh, tags)])
    times = np.linspace(0, 1, steps + 1)
    for start, end in zip(times, times[1:], strict=False):
        mover.step(end - start, displacement=motion.displacement(start, end))
        errors.append(solve(end))
        if remeshes and mover.needs_remesh:
            data, made = mover.remesh(), made + 1
            mesh, tags = data.mesh, {"facet_tags": data.facet_tags}
            mover, solve = tracemesh.MeshMover(data), poisson(mesh, layer)[1]
    return Outcome(made, max(errors) / errors[0], *([count(mesh), _area(mesh, tags)] / first))


if __name__ == "__main__":
    rows = [("", "greatest error, moved", "remeshed", "remeshes", "cells", "area of moving side")]
    for name, motion in (MOTIONS | {"ball towed ten diameters": long_tow()}).items():
        if any(part in name for part in sys.argv[1:] or [""]):
            steps = 100 if "ten" in name else 24
            try:
                moved = follow(motion, MPI.COMM_WORLD, steps, remeshes=False).greatest_error
            except tracemesh.InputError:
                moved = "refused"
            with_mmg = follow(motion, MPI.COMM_WORLD, steps)
            figures = (
                with_mmg.greatest_error,
                with_mmg.remeshes,
                with_mmg.cells,
                with_mmg.moving_area,
            )
            rows.append((name, moved, *figures))
    say(table(rows))
