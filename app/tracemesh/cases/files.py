"""What `tracemesh adapt` and `tracemesh quality` do with a user's mesh file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.grid import Grid
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io.domain import Domain
from tracemesh.io.expression import Formula
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.mover.mover import MeshMover
from tracemesh.parallel import global_max, global_min, global_sum


def in_file_coordinates(domain: Domain, formula: Formula) -> Callable[[Reals], Reals]:
    """A formula that sees a plane mesh in its own plane."""
    return lambda x: formula(domain.to_file(x))


def build_mover(domain: Domain, source: Any, adaptivity: Adaptivity, **more: Any) -> MeshMover:
    """A mover that honours the file's tags. Collective."""
    tags = {"cell_tags": domain.cell_tags, "facet_tags": domain.facet_tags}
    return adaptivity.build(
        domain.mesh, adaptivity.metric.build(source), pinned=lambda x: domain.pinned, **tags | more
    )


def _shapes(grid: Grid, x: Reals, M: Reals) -> tuple[Reals, Reals]:
    """Each cell's volume under its tensor, and its distance from a regular simplex (1 at best)."""
    d = grid.dim
    first, second = np.triu_indices(d + 1, 1)
    edges = x[grid.cells[:, first]] - x[grid.cells[:, second]]
    volumes = grid.volumes(x) * np.sqrt(np.linalg.det(M))
    regular = (3**0.5 / 4, 2**0.5 / 12)[d - 2]  # the volume of a regular simplex with edges of 1
    return volumes, np.sum(edges @ M * edges, axis=2).mean(axis=1) / (volumes / regular) ** (2 / d)


def describe(domain: Domain, mover: MeshMover | None) -> dict[str, Any]:
    """Counts, volumes and shapes; with a mover, under its metric too. Collective.

    A file holds no reference mesh, so cells are measured against equal, regular simplices.
    """
    mesh = UserMesh(domain.mesh)
    grid, comm, x = mesh.grid, mesh.comm, mesh.coordinates()

    def mean_square(values: Reals) -> float:
        return (global_sum(comm, values @ values) / grid.cell_count) ** 0.5

    volumes, shapes = _shapes(grid, x, np.eye(grid.dim))
    rows = {
        ("triangles", "tetrahedra")[grid.dim - 2]: grid.cell_count,
        "vertices": grid.node_map.size_global,
        "fields": ", ".join(domain.roles.fields) or "none",
        "volume": grid.volume(x),
        "least cell volume": global_min(comm, volumes),
        "greatest cell volume": global_max(comm, volumes),
        "Q_geo": mean_square(shapes),
        "Q_geo, worst cell": global_max(comm, shapes),
    }
    if mover:
        volumes, shapes = _shapes(grid, x, grid.cell_mean(mover.metric_tensors()))
        rows["Q_eq"] = mean_square(volumes) * grid.cell_count / global_sum(comm, volumes.sum())
        rows["Q_ali"] = mean_square(shapes)
    return rows
