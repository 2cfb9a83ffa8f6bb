"""What the time loop needs of a model, and the state that it saves and restores."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import dolfinx
import numpy as np
import ufl

from tracemesh import jit
from tracemesh.arrays import Array, Reals
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.mover.formats import ARRAYS, NUMBERS
from tracemesh.mover.mover import MeshMover
from tracemesh.parallel import global_sum


class Integrals:
    """Named functionals, compiled once."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, **forms: ufl.Form) -> None:
        self._comm = mesh.comm
        self._forms = {k: jit.form(mesh.comm, f) for k, f in forms.items()}

    def __call__(self) -> dict[str, float]:
        """Their values now. Collective."""
        shares = [dolfinx.fem.assemble_scalar(form) for form in self._forms.values()]
        return dict(zip(self._forms, global_sum(self._comm, shares).tolist(), strict=True))


def dimension(space: dolfinx.fem.FunctionSpace) -> int:
    """The number of dofs on all ranks."""
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def mesh_velocity(mesh: dolfinx.mesh.Mesh, mover: MeshMover | None) -> dolfinx.fem.Function:
    """The mover's velocity, or zero, so that moving and fixed meshes share their forms."""
    if mover is not None:
        return mover.velocity
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1, (mesh.topology.dim,))))


class Model(ABC):
    """A time-dependent problem. Every method is collective.

    Attributes:
        mover: None on a fixed mesh.
        functions: With ``numbers`` and the mover's state, all that the next step depends on.
        unknowns: How many a step solves for.
        advice: What to change if a step fails.
        remesh_every: The steps between two calls of :meth:`remeshed`, or 0.
        is_remeshed: Whether the mesh comes from that. A checkpoint then holds it and its tags.
        wall_tags: The facet tags of its boundary conditions, if it has such.
    """

    mesh: dolfinx.mesh.Mesh
    mover: MeshMover | None
    functions: list[dolfinx.fem.Function]
    numbers: dict[str, float]
    unknowns: int
    advice = "lower time.dt, or raise mesh.n"
    remesh_every, is_remeshed = 0, False
    wall_tags: dolfinx.mesh.MeshTags

    def close(self) -> None:
        """Free the solvers."""
        if self.mover:
            self.mover.close()

    def refresh(self) -> None:  # noqa: B027
        """Bring up to date what is derived from ``functions``."""

    def remeshed(self) -> Self:
        """Return the model in its present state on a new mesh. This one stays as it is."""
        raise NotImplementedError

    @abstractmethod
    def start(self) -> None:
        """Set the initial data, and adapt the mesh to them."""

    @abstractmethod
    def solve(self, t: float, dt: float, *, afresh: bool) -> None:
        """Go from ``t`` to ``t + dt``; the mesh has just made that step.

        With ``afresh``, use nothing of earlier steps but the state.
        """

    @abstractmethod
    def measure(self, t: float) -> dict[str, float]:
        """A row of the history."""

    @abstractmethod
    def fields(self) -> list[dolfinx.fem.Function]:
        """What a frame shows."""


class State:
    """A copy of all that a model's next step depends on."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._values = [function.x.array.copy() for function in model.functions]
        self._motion = model.mover.get_state() if model.mover else {}
        self._motion.pop(NUMBERS, None)  # a checkpoint is in the order of the input
        self._numbers = copy.copy(model.numbers)

    def _arrays(self) -> list[tuple[Array, Array]]:
        """Each array, as rows, with the rows of each cell."""
        model, nodes = self._model, Nodes(self._model.mesh).of_cells
        dofmaps = [function.function_space.dofmap for function in model.functions]
        arrays = [(v.reshape(-1, m.bs), m.list) for v, m in zip(self._values, dofmaps, strict=True)]
        return arrays + [(v, nodes) for v in self._motion.values() if np.ndim(v)]

    def pack(self) -> tuple[dict[str, Any], Reals]:
        """The numbers, and a table with a row for each cell."""
        columns = [a[m].reshape(len(m), m.shape[1] * a.shape[1]) for a, m in self._arrays()]
        motion = {key: value for key, value in self._motion.items() if not np.ndim(value)}
        widths = [(key, value.shape[1]) for key, value in self._motion.items() if np.ndim(value)]
        return {"model": self._numbers, "motion": motion, "arrays": widths}, np.hstack(columns)

    def unpack(self, numbers: dict[str, Any], table: Array) -> None:
        """Take over what :meth:`pack` gave, on any partition."""
        if self._motion:
            count, dim = self._motion["x"].shape
            widths = numbers.get("arrays", [(key, dim) for key in ARRAYS])  # format 1 has no list
            self._motion = {key: np.zeros((count, width)) for key, width in widths}
        for array, rows in self._arrays():
            width = rows.shape[1] * array.shape[1]
            array[rows], table = table[:, :width].reshape(array[rows].shape), table[:, width:]
        self._numbers, self._motion = numbers["model"], self._motion | numbers["motion"]

    def restore(self) -> None:
        """Put the model in this state."""
        model = self._model
        for function, values in zip(model.functions, self._values, strict=True):
            function.x.array[:] = values
        model.numbers.update(self._numbers)
        model.refresh()
        if model.mover:
            model.mover.set_state(self._motion)
