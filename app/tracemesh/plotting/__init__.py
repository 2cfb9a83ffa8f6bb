"""Plots of a DOLFINx mesh, in serial or under MPI.

Every function is collective, and rank 0 draws. A 3D mesh is cut in half.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracemesh.plotting.live import plot_before_after, plot_mesh, plot_metric, plot_quality

__all__ = ["plot_before_after", "plot_mesh", "plot_metric", "plot_quality"]


def __getattr__(name: str) -> Any:
    """Load on first use: results on disk are drawn without DOLFINx."""
    if name not in __all__:
        raise AttributeError(f"module 'tracemesh.plotting' has no attribute {name!r}")
    from tracemesh.environment import require_dolfinx

    require_dolfinx()
    from tracemesh.plotting import live

    return getattr(live, name)
