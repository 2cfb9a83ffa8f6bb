"""What `tracemesh adapt` and `tracemesh quality` do with a user's mesh file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import basix
import numpy as np

from tracemesh.arrays import Reals
from tracemesh.errors import InputError
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io import contents as common
from tracemesh.io.cells import NAMES
from tracemesh.io.expression import Formula
from tracemesh.io.loaded import LoadedMesh
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.mover.mover import MeshMover
from tracemesh.parallel import global_max, global_min, global_sum


def in_file_coordinates(domain: LoadedMesh, formula: Formula) -> Callable[[Reals], Reals]:
    """A formula that sees a plane mesh in its own plane."""
    return lambda x: formula(domain.to_file(x))


def check_connected(domain: LoadedMesh, path: Path) -> None:
    """On rank 0, refuse a mesh in which no two cells have a node in common."""
    cells = common.cells_of_type(domain.contents, domain.kind.name)[0]
    if len(cells) > 1 and len(np.unique(cells)) == cells.size:
        raise InputError(
            f"The cells of {path} share no vertices, as in the output of a discontinuous field: "
            "save the field in a continuous Lagrange space, or in DG0."
        )


def build_mover(domain: LoadedMesh, source: Any, adaptivity: Adaptivity, **more: Any) -> MeshMover:
    """A mover that honours the file's tags. Collective."""
    tags = {
        "cell_tags": domain.cell_tags,
        "facet_tags": domain.facet_tags,
        "periodic": domain.periodic,
    }
    return adaptivity.build(
        domain.mesh, adaptivity.metric.build(source), pinned=lambda x: domain.pinned, **tags | more
    )


def _shapes(mesh: UserMesh, M: Reals) -> tuple[Reals, Reals]:
    """Each cell's volume under its tensor, and its distance from a regular cell (1 at best)."""
    d, x = mesh.dim, mesh.vertex_coordinates()
    first, second = np.array(basix.topology(mesh.cell.type)[1]).T
    edges = x[mesh.corners[:, first]] - x[mesh.corners[:, second]]
    volumes = mesh.measure(mesh.coordinates()).volumes * np.sqrt(np.linalg.det(M))
    # The volume of a regular cell with edges of 1.
    regular = (1, 3**0.5 / 4, 2**0.5 / 12)[d - 1] if mesh.cell.is_simplex else 1
    return volumes, np.sum(edges @ M * edges, axis=2).mean(axis=1) / (volumes / regular) ** (2 / d)


def describe(domain: LoadedMesh, mover: MeshMover | None) -> dict[str, Any]:
    """Counts, volumes and shapes; with a mover, under its metric too. Collective.

    A file holds no reference mesh, so cells are measured against equal, regular ones.
    """
    mesh = UserMesh(domain.mesh)
    grid, comm = mesh.grid, mesh.comm
    count = grid.cell_count // mesh.splitting.count

    def mean_square(values: Reals) -> float:
        return (global_sum(comm, values @ values) / count) ** 0.5

    volumes, shapes = _shapes(mesh, np.eye(grid.dim))
    degree = domain.kind.degree
    rows = {
        NAMES[domain.kind.shape][1] + f" of degree {degree}" * (degree > 1): count,
        "vertices": grid.node_map.size_global,
        "fields": ", ".join(domain.roles.fields) or "none",
        "volume": global_sum(comm, volumes.sum()),
        "least cell volume": global_min(comm, volumes),
        "greatest cell volume": global_max(comm, volumes),
        "Q_geo": mean_square(shapes),
        "Q_geo, worst cell": global_max(comm, shapes),
    }
    if mover:
        volumes, shapes = _shapes(
            mesh, mesh.at_vertices(mover.metric_tensors())[mesh.corners].mean(axis=1)
        )
        rows["Q_eq"] = mean_square(volumes) * count / global_sum(comm, volumes.sum())
        rows["Q_ali"] = mean_square(shapes)
    return rows
