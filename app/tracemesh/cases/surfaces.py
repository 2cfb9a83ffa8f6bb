"""Finds the boundaries of a file's mesh that lie on the zero sets of formulas."""

from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np

from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError
from tracemesh.geometry.boundary.features import area_normals, unit
from tracemesh.geometry.mesh import tags
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.io.loaded import LoadedMesh
from tracemesh.parallel import global_any

#: A vertex is on a zero set if it is within this fraction of its facet's length. That allows for a
#: file's rounding, and leaves out the first facet of a flat boundary that is tangent to the set.
ON_SURFACE = 1e-3
#: A facet's label is raised by this, times the number of its formula.
STRIDE = 2**20


def _lies_on(formula: Callable[[Reals], Reals], corners: Reals) -> Mask:
    """Whether the formula changes sign just beside each corner of each facet."""
    count, width, d = corners.shape
    lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1, keepdims=True)
    steps = (ON_SURFACE * lengths * unit(area_normals(corners)))[:, None]
    probes = np.pad(np.array([corners - steps, corners + steps]), [(0, 0)] * 3 + [(0, 3 - d)])
    below, above = np.sign(formula(probes.reshape(-1, 3).T)).reshape(2, count, width)
    return (below * above < 0).all(axis=1)


def find(domain: LoadedMesh, formulas: Mapping[str, Callable[[Reals], Reals]]) -> dict[str, Any]:
    """The mover's ``facet_tags`` and ``surfaces``, for formulas by their text. Collective.

    Boundaries, interfaces and tagged facets are searched, so they need no tags of their own.
    """
    if not formulas:
        return {}
    mesh = UserMesh(domain.mesh)
    grid = mesh.grid
    if grid.dim == 1:
        raise InputError("A 1D mesh has no curved boundary: omit --surface.")
    marks = tags.of_facets(mesh, domain.facet_tags)
    regions = tags.of_cells(mesh, domain.cell_tags)
    between_regions = grid.across(regions) != regions[:, None]
    cells, sides = np.nonzero((grid.neighbours < 0) | (marks > 0) | between_regions)
    corners = mesh.vertex_coordinates()[grid.facet_nodes(cells, sides)]
    numbers = np.zeros(len(cells), int)
    for number, (text, formula) in enumerate(formulas.items(), 1):
        found = _lies_on(formula, corners)
        if not global_any(grid.comm, found):
            raise InputError(
                f"No boundary of the mesh lies where --surface '{text}' changes sign: give a "
                "formula that is zero on a boundary or an interface, such as 'hypot(x - 1, y) - "
                "0.5'."
            )
        numbers[found] = number

    # One label for each pair of a mark and a formula, so that tags still end where they did.
    labels = np.append(0, tags.values(mesh, domain.facet_tags))[marks[cells, sides]]
    labels = (labels + STRIDE * numbers).astype(np.int32)
    own_facets = (grid.facets[cells, sides] // mesh.splitting.facet_parts).astype(np.int32)
    facets, first = np.unique(own_facets[labels > 0], return_index=True)
    facet_tags = dolfinx.mesh.meshtags(domain.mesh, grid.dim - 1, facets, labels[labels > 0][first])
    named = np.unique(np.concatenate(grid.comm.allgather(np.unique(labels[numbers > 0]))))
    shapes = list(formulas.values())
    return {
        "facet_tags": facet_tags,
        "surfaces": {n: shapes[n // STRIDE - 1] for n in named.tolist()},
    }
