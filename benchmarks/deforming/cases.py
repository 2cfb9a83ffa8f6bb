"""Four domains, each with a boundary that moves further and further."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Case:
    """``place`` says where first boundary points, of shape ``(n, d)``, are after an amount."""

    mesh: Callable[[MPI.Comm, float], dolfinx.mesh.Mesh]
    place: Callable[[Array, float], Array]
    most: float
    unit: str


def _meshed(
    comm: MPI.Comm, box: tuple, bodies: Callable[[Any], list], widths: tuple[float, float]
) -> dolfinx.mesh.Mesh:
    """A rectangle less some bodies, with cells that grow from the first width to the second."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes = gmsh.model.occ
        fluid, _ = shapes.cut([(2, shapes.addRectangle(*box))], [(2, b) for b in bodies(shapes)])
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [fluid[0][1]], 1)

        def width(_dim: int, _tag: int, x: float, y: float, *_: float) -> float:
            gap = min(x - box[0], box[0] + box[3] - x, y - box[1], box[1] + box[4] - y)
            return widths[gap < 1e-9] if _dim < 2 else widths[1]

        gmsh.model.mesh.setSizeCallback(width)
        gmsh.model.mesh.generate(2)
        return dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
    finally:
        gmsh.finalize()


def _turned(x: Array, angle: Any) -> Array:
    turned = (x[:, 0] + 1j * x[:, 1]) * np.exp(1j * angle)
    return np.column_stack([turned.real, turned.imag, x[:, 2:]])


def _flag_mesh(comm: MPI.Comm, size: float) -> dolfinx.mesh.Mesh:
    def bodies(shapes: Any) -> list:
        return [
            shapes.addDisk(0.2, 0.2, 0, 0.05, 0.05),
            shapes.addRectangle(0.2, 0.19, 0, 0.4, 0.02),
        ]

    return _meshed(comm, (0, 0, 0, 2.5, 0.41), bodies, (0.005 * size, 0.025 * size))


def _bend_flag(x: Array, angle: float) -> Array:
    """Into an arc, whose tip has turned by the angle. At 1.2 it would touch the wall."""
    along, across, curvature = x[:, 0] - 0.25, x[:, 1] - 0.2, max(angle, 1e-9) / 0.35
    turn = curvature * along
    bent = np.column_stack(
        [
            0.25 + np.sin(turn) * (1 / curvature - across),
            0.2 + 2 * np.sin(turn / 2) ** 2 / curvature + across * np.cos(turn),
        ]
    )
    return np.where(((along > 0) & (along < 0.36) & (abs(across) < 0.011))[:, None], bent, x)


def _body_mesh(*radii: float) -> Callable[[MPI.Comm, float], dolfinx.mesh.Mesh]:
    def mesh(comm: MPI.Comm, size: float) -> dolfinx.mesh.Mesh:
        return _meshed(
            comm,
            (-1, -1, 0, 2, 2),
            lambda shapes: [shapes.addDisk(0, 0, 0, *radii)],
            (0.015 * size, 0.06 * size),
        )

    return mesh


def _on_body(x: Array) -> Array:
    return abs(x).max(axis=1, keepdims=True) < 0.9


def _block_mesh(comm: MPI.Comm, size: float) -> dolfinx.mesh.Mesh:
    """A box around a square block that stands on its floor."""
    n = 12 * max(round(1 / size), 1)
    box = dolfinx.mesh.create_box(comm, [[-1, -1, 0], [1, 1, 2]], [n, n, n])
    cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
    return dolfinx.mesh.create_submesh(
        box, 3, cells[~_in_block(dolfinx.mesh.compute_midpoints(box, 3, cells))]
    )[0]


def _in_block(x: Array) -> Array:
    return (abs(x[:, :2]).max(axis=1) < 0.34) & (x[:, 2] < 1.51)


CASES = {
    "bending flag": Case(_flag_mesh, _bend_flag, 1.2, "rad at the tip"),
    "turning ellipse": Case(
        _body_mesh(0.3, 0.15),
        lambda x, a: np.where(_on_body(x), _turned(x, a), x),
        4 * np.pi,
        "rad",
    ),
    "body near a wall": Case(
        _body_mesh(0.2, 0.2), lambda x, s: x + _on_body(x) * [0.8 * s, 0], 1.0, "of the gap"
    ),
    "twisted block": Case(
        _block_mesh,
        lambda x, a: _turned(x, a * _in_block(x) * x[:, 2] / 1.5),
        2 * np.pi,
        "rad at the top",
    ),
}
