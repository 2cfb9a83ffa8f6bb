"""Moving-mesh (r-)adaptation for FEniCSx.

Every function and method is collective. Properties are not.

Example:
    The other examples of the API reference start from this mesh and function.

    >>> from mpi4py import MPI
    >>> import dolfinx, numpy as np, ufl, tracemesh
    >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    >>> V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    >>> u = dolfinx.fem.Function(V)
    >>> u.interpolate(lambda x: np.tanh(20 * (x[1] - 0.4)))
"""

import importlib
from typing import TYPE_CHECKING, Any

from tracemesh.errors import InputError, SolveError

if TYPE_CHECKING:
    from tracemesh.flow.core.densities import Huang, KolasinskiHuang, TraceLog
    from tracemesh.flow.published.schedule import PublishedSchedule
    from tracemesh.geometry.mesh.width import cell_width
    from tracemesh.metrics.base import Metric
    from tracemesh.metrics.gradient import ArcLengthMetric, EigenMetric
    from tracemesh.metrics.hessian import HessianMetric
    from tracemesh.metrics.indicators import ErrorMetric
    from tracemesh.metrics.prescribed import PrescribedMetric
    from tracemesh.mover.mover import MeshMover
    from tracemesh.mover.report import Quality, Report
    from tracemesh.smoothing.smoother import smooth
    from tracemesh.transfer.between import carry

__version__ = "0.1.0"
__all__ = [
    "ArcLengthMetric",
    "EigenMetric",
    "ErrorMetric",
    "HessianMetric",
    "Huang",
    "InputError",
    "KolasinskiHuang",
    "MeshMover",
    "Metric",
    "PrescribedMetric",
    "PublishedSchedule",
    "Quality",
    "Report",
    "SolveError",
    "TraceLog",
    "carry",
    "cell_width",
    "smooth",
]
# Names load on first use, so that importing the package does not start MPI or DOLFINx.
_HOMES = {
    "flow.core.densities": ["Huang", "KolasinskiHuang", "TraceLog"],
    "flow.published.schedule": ["PublishedSchedule"],
    "geometry.mesh.width": ["cell_width"],
    "metrics.base": ["Metric"],
    "metrics.gradient": ["ArcLengthMetric", "EigenMetric"],
    "metrics.hessian": ["HessianMetric"],
    "metrics.indicators": ["ErrorMetric"],
    "metrics.prescribed": ["PrescribedMetric"],
    "mover.mover": ["MeshMover"],
    "mover.report": ["Quality", "Report"],
    "smoothing.smoother": ["smooth"],
    "transfer.between": ["carry"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            importlib.import_module("tracemesh.environment").require_dolfinx()
            return getattr(importlib.import_module(f"tracemesh.{home}"), name)
    raise AttributeError(f"module 'tracemesh' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
