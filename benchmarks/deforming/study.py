"""How far a way of moving gets, and how good its cells are on the way."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

import tracemesh
from deforming.cases import Case
from tracemesh.geometry.mesh import versions


@dataclass(frozen=True)
class Path:
    """For each step that ended on a valid mesh: the amount, the worst cell, and the seconds."""

    amounts: list[float]
    worst: list[float]
    seconds: list[float]


def _edges(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    corners = mesh.geometry.x[versions.cell_nodes(mesh), : mesh.geometry.dim]
    return corners[:, 1:] - corners[:, :1]


def worst_cell(mesh: dolfinx.mesh.Mesh, first_edges: np.ndarray) -> float:
    """The least mean ratio: 1 for a regular simplex, 0 for a flat one, and below 0 if inverted."""
    edges, d = _edges(mesh), mesh.geometry.dim
    volumes = np.linalg.det(edges) * np.sign(np.linalg.det(first_edges))
    squares = (d + 1) * np.sum(edges**2, axis=(1, 2)) - np.sum(edges.sum(axis=1) ** 2, axis=1)
    ratios = np.sign(volumes) * d * (d + 1) ** (1 - 1 / d) * abs(volumes) ** (2 / d) / squares
    return mesh.comm.allreduce(ratios.min(initial=1), min)


def follow(
    case: Case, make: Callable, comm: MPI.Comm, *, size: float = 1, steps: int = 200
) -> Path:
    """Deform in equal steps, until a cell inverts or the mover gives up."""
    mesh = case.mesh(comm, size)
    first, first_edges, mover = (
        mesh.geometry.x[:, : mesh.geometry.dim].copy(),
        _edges(mesh),
        make(mesh),
    )
    path = Path([], [], [])
    for amount in case.most * np.arange(1, steps + 1) / steps:
        places, began = case.place(first, amount), time.perf_counter()
        try:
            mover(places)
        except tracemesh.InputError:
            break
        seconds, worst = time.perf_counter() - began, worst_cell(mesh, first_edges)
        if worst <= 0:
            break
        path.amounts.append(amount), path.worst.append(worst), path.seconds.append(seconds)
    return path
