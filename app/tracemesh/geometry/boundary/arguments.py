"""Reads the arguments that ``MeshMover`` and ``smooth`` share."""

from dataclasses import replace
from typing import Any

import dolfinx
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.geometry.boundary.constraints import BoundarySettings
from tracemesh.geometry.mesh.tags import of_cells
from tracemesh.geometry.mesh.user_mesh import UserMesh
from tracemesh.geometry.partners import Periodicity
from tracemesh.geometry.periodic import find_periodicity


def read_arguments(
    mesh: dolfinx.mesh.Mesh | MeshData,
    settings: BoundarySettings,
    periodic: Any,
    volume_tolerance: float,
    *,
    may_be_tangled: bool = False,
) -> tuple[UserMesh, BoundarySettings, Periodicity | None]:
    """Check the arguments, and return the mesh, its settings and its periodicity. Collective.

    A ``MeshData`` supplies the tags that the settings lack.
    """
    checks.number("feature_angle", settings.feature_angle, least=0, most=90)
    checks.number("volume_tolerance", volume_tolerance, least=1e-9)
    if isinstance(mesh, MeshData):
        settings = replace(
            settings,
            cell_tags=mesh.cell_tags if settings.cell_tags is None else settings.cell_tags,
            facet_tags=mesh.facet_tags if settings.facet_tags is None else settings.facet_tags,
            pinned=[settings.pinned, mesh.ridge_tags, mesh.peak_tags],
        )
        mesh = mesh.mesh
    plain = UserMesh(mesh, may_be_tangled=may_be_tangled)
    periodicity = find_periodicity(plain, periodic)
    regions = of_cells(plain, settings.cell_tags)
    return plain.with_interfaces(regions, periodicity), settings, periodicity
