"""What `tracemesh adapt` and `tracemesh quality` do with a user's mesh file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tracemesh.geometry.grid import Grid
from tracemesh.io.domain import Domain
from tracemesh.io.expression import Formula
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.mover.mover import MeshMover
from tracemesh.parallel import Array, greatest, least, total


def in_file_coordinates(domain: Domain, formula: Formula) -> Callable[[Array], Array]:
    """A formula that sees a plane mesh in its own plane."""
    return lambda x: formula(domain.to_file(x))


def build_mover(domain: Domain, source: Any, adaptivity: Adaptivity, **more: Any) -> MeshMover:
    """A mover that honours the file's tags. Collective."""
    tags = {"cell_tags": domain.cell_tags, "facet_tags": domain.facet_tags}
    return adaptivity.build(
        domain.mesh, adaptivity.metric.build(source), pinned=lambda x: domain.pinned, **tags | more
    )


def _shapes(grid: Grid, x: Array, M: Array) -> tuple[Array, Array]:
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
    grid = Grid(domain.mesh)
    comm, x = grid.comm, grid.coordinates()

    def mean_square(values: Array) -> float:
        return (total(comm, values @ values) / grid.cell_count) ** 0.5

    volumes, shapes = _shapes(grid, x, np.eye(grid.dim))
    rows = {
        ("triangles", "tetrahedra")[grid.dim - 2]: grid.cell_count,
        "vertices": grid.node_map.size_global,
        "fields": ", ".join(domain.roles.fields) or "none",
        "volume": grid.volume(x),
        "least cell volume": least(comm, volumes),
        "greatest cell volume": greatest(comm, volumes),
        "Q_geo": mean_square(shapes),
        "Q_geo, worst cell": greatest(comm, shapes),
    }
    if mover:
        volumes, shapes = _shapes(grid, x, grid.cell_mean(mover.metric_tensors()))
        rows["Q_eq"] = mean_square(volumes) * grid.cell_count / total(comm, volumes.sum())
        rows["Q_ali"] = mean_square(shapes)
    return rows
