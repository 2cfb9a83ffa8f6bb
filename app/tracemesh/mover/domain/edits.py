"""Takes over a mesh that someone else has moved: the user, or a stored state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tracemesh.arrays import Reals
from tracemesh.geometry.boundary.displacement import Displacement
from tracemesh.geometry.frame import Frame
from tracemesh.mover.domain.moving import MovingDomain
from tracemesh.mover.domain.shape import Shape
from tracemesh.parallel import global_any, refuse


def adopt(domain: MovingDomain, frame: Frame, last: Frame, *, repair: bool) -> Reals:
    """Take over a mesh that the user has moved from ``last``, and return its nodes. Collective.

    With ``repair``, the inside follows a boundary that was moved across it.
    """
    mesh, steps = frame.mesh, frame.nodes - last.nodes
    is_finite = not global_any(mesh.comm, ~np.isfinite(steps))
    if not (
        is_finite and global_any(mesh.comm, domain.surfaces.off_surface(frame.x, strictly=True))
    ):
        mesh.check(frame.nodes)
        return frame.nodes
    domain.check_may_move()
    moved, held = Displacement(steps.any(axis=1), steps), domain.reader.held
    domain.check_periodic(last, moved)
    if repair and not global_any(mesh.comm, steps[~held]) and not frame.is_valid():
        return domain.displace(last, moved, like=last.x).frame.nodes
    mesh.check(frame.nodes)
    of_sides = Displacement(moved.given & held, steps * held[:, None])
    domain.shape = domain.reshaped(last, of_sides, frame.nodes)
    domain.settle_base()
    return frame.nodes


@contextmanager
def restored(domain: MovingDomain, frame: Frame, shape: Shape | None) -> Iterator[None]:
    """Take on the shape of a state with this mesh, unless the block fails. Collective."""
    comm, original = frame.grid.comm, domain.constraints.original
    if shape is not None:
        domain.check_may_move()
    elif global_any(comm, original.off_surface(frame.x)):
        # In states of format 1, a vertex may have slid off a crack, a shallow corner or the like.
        # It cannot jump back, so from such a state on, those vertices go on sliding.
        original = domain.constraints.at(domain.first.nodes, format_1=True)
        refuse(
            comm,
            original.off_surface(frame.x),
            lambda: frame.x,
            "The state is of another domain, for one at {where}: make the mover on the same "
            "first mesh, and with the same arguments, as the one that it came from.",
        )
    yield
    domain.constraints.original, domain.shape = original, shape
    if shape is not None and (shape.base is not None) != domain.has_metric:
        # Format 2 has no base, but any valid mesh relaxes to it.
        domain.shape = replace(shape, base=frame.nodes if domain.has_metric else None)
        domain.settle_base()
    domain.deformer.forget_factors()
