"""What `tracemesh adapt --remesh` does with a user's mesh file."""

from typing import Any

import dolfinx
import meshio
import numpy as np
from dolfinx.io.gmsh import MeshData
from scipy.spatial import KDTree

from tracemesh.arrays import Array, Reals
from tracemesh.cases.accuracy import interpolation_error
from tracemesh.cases.surfaces import STRIDE
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io.loaded import LoadedMesh
from tracemesh.io.rebuilt import rebuild
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.progress import say, table
from tracemesh.transfer.between import carry

#: A formula is remeshed for so many times, since each mesh sees it better. A field is known on the
#: file's mesh alone, so it gets one.
ROUNDS = 3


def adapt(
    domain: LoadedMesh,
    source: Any,
    adaptivity: Adaptivity,
    options: dict[str, Any],
    *,
    cells: int | None,
    error: float | None,
    conserve: bool | str,
) -> tuple[dict[str, Any], meshio.Mesh]:
    """Remesh, and show a table. Returns its figures, and on rank 0 the new contents. Collective.

    ``options`` are the mover's. With ``surfaces``, its ``facet_tags`` tell those apart too.
    """
    mesh, options, d = domain.mesh, dict(options), domain.mesh.topology.dim
    is_formula = not isinstance(source, dolfinx.fem.Function)
    lower = (domain.tags(dim) if dim >= 0 else None for dim in (d - 2, d - 3))
    data = MeshData(
        mesh, domain.cell_tags, options.pop("facet_tags", domain.facet_tags), *lower, {}
    )
    pins = KDTree(np.concatenate(mesh.comm.allgather(Nodes(mesh).points()[domain.pinned])))

    def pinned(x: Reals) -> Array:
        return pins.query(x.T)[0] == 0

    def measure(mesh: dolfinx.mesh.Mesh) -> dict[str, Any]:
        count = {"cells": mesh.topology.index_map(d).size_global}
        return count | ({"l2_error": interpolation_error(mesh, source)} if is_formula else {})

    metric, before = adaptivity.metric.build(source), measure(mesh)
    if cells is None and error is None:
        cells = before["cells"]
    for _ in range(ROUNDS if is_formula else 1):
        with adaptivity.build(data, metric, pinned=pinned, **options) as mover:
            data = mover.remesh(cells, error=error)
    after = measure(data.mesh)
    rows = ((key.replace("l2_", "L2 "), before[key], after[key]) for key in after)
    say(table([("", "before", "after"), *rows]))

    old = domain.fields()
    new = {
        key: dolfinx.fem.Function(
            dolfinx.fem.functionspace(data.mesh, each.ufl_element()), dtype=each.dtype
        )
        for key, each in old.items()
    }
    carry({new[key]: old[key] for key in old}, conserve=conserve)
    facets = data.facet_tags
    labels = dolfinx.mesh.meshtags(data.mesh, facets.dim, facets.indices, facets.values % STRIDE)
    contents = rebuild(
        domain, data._replace(facet_tags=labels), new, pinned(Nodes(data.mesh).points().T)
    )
    return after | {"before": before}, contents
