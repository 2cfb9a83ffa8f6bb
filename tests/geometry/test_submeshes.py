"""The core of the library on submeshes and refined meshes, in both ghost modes."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

from support import COMM, front, function, integral, is_drawn, tags, volume
from tracemesh import HessianMetric, MeshMover, plotting
from tracemesh.cases.accuracy import interpolation_error

MODES = dolfinx.mesh.GhostMode
DIRECT = {"pc_type": "lu"}


def derived(kind, dim, mode, comm):
    n = {"submesh": (16, 6), "refined": (8, 3)}[kind][dim - 2]
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    whole = create(comm, *[n] * dim, ghost_mode=mode)
    if kind == "submesh":
        # With ghost cells, this L has vertices whose owner has none of their cells.
        kept = dolfinx.mesh.locate_entities(whole, dim, lambda x: np.maximum(*x[:2]) > 0.5 - 1e-9)
        return dolfinx.mesh.create_submesh(whole, dim, kept)[0]
    whole.topology.create_entities(1)
    return dolfinx.mesh.refine(whole, partitioner=dolfinx.mesh.create_cell_partitioner(mode, 2))[0]


@pytest.fixture(
    params=[
        (k, d, m)
        for k in ("submesh", "refined")
        for d in (2, 3)
        for m in MODES
        if m.name != "shared_vertex"
    ],
    ids=lambda p: f"{p[0]}-{p[1]}D-{p[2].name}",
)
def make(request):
    return lambda comm=COMM: derived(*request.param, comm)


def gap(first, second):
    return COMM.allreduce(abs(first - second).max(initial=0), MPI.MAX)


def interpolated(mesh, element, formula):
    """With the values of DOLFINx's interpolation in the cells, and at every other dof too."""
    u = function(mesh, element, formula)
    share(u)
    return u


def share(u):
    counts = dolfinx.la.vector(u.x.index_map, u.x.block_size)
    counts.array.reshape(-1, u.x.block_size)[u.function_space.dofmap.list] = 1
    u.x.array[:] *= counts.array
    for vector in (u.x, counts):
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
    u.x.array[:] /= counts.array


def test_polynomials_are_carried_exactly(make):
    mesh = make()
    formulas = {
        ("P", 1): lambda x: 1 + x[0] + 2 * x[1],
        ("P", 2, (2,)): lambda x: np.array([x[0] * x[1], 1 - x[1] ** 2 + x[2]]),
        ("DG", 1): lambda x: x[0] - x[1],
    }
    carried = [interpolated(mesh, *each) for each in formulas.items()]
    mover = MeshMover(mesh, HessianMetric(front))
    assert mover.move(carry=carried).converged and mover.moved
    for u, each in zip(carried, formulas.items(), strict=True):
        assert gap(u.x.array, interpolated(mesh, *each).x.array) < 1e-12


@pytest.mark.parametrize("degree", [1, 2])
def test_a_move_does_not_depend_on_the_ranks(make, degree):
    results = []
    for mesh in (make(), make(MPI.COMM_SELF)):
        u, size = interpolated(mesh, ("P", degree), front), volume(mesh)
        sides = tags(mesh, mesh.topology.dim - 1, lambda x: 1 * np.isclose(x[1], 0))
        mass = integral(u * ufl.dx)
        mover = MeshMover(mesh, HessianMetric(u), facet_tags=sides, pinned=1, petsc_options=DIRECT)
        error = integral(mover.error_indicators() * ufl.dx)
        gain = mover.move(carry=[u], conserve=True, tolerance=0, max_epochs=3).gain
        assert (volume(mesh), integral(u * ufl.dx)) == pytest.approx((size, mass), 1e-12)
        results.append([error, interpolation_error(mesh, front), integral(u**2 * ufl.dx), gain])
    # The gain has been through an iterative solve.
    assert results[0][:3] == pytest.approx(results[1][:3], 1e-7)
    assert results[0][3] == pytest.approx(results[1][3], 1e-2)


def test_initial_data_and_the_velocity(make):
    mesh = make()
    dim, u = mesh.topology.dim, interpolated(mesh, ("P", 1), lambda x: x[0])
    mover = MeshMover(mesh, HessianMetric(u))
    assert mover.move(initial={u: front}, tolerance=0.2).converged
    assert gap(u.x.array, interpolated(mesh, ("P", 1), front).x.array) < 1e-14
    places = [interpolated(mesh, ("P", 1, (dim,)), lambda x: x[:dim]).x.array]
    assert mover.step(0.5) and mover.moved
    places.append(interpolated(mesh, ("P", 1, (dim,)), lambda x: x[:dim]).x.array)
    assert gap(mover.velocity.x.array, (places[1] - places[0]) / 0.5) < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_a_submesh_is_drawn(folder, dim):
    mover = MeshMover(derived("submesh", dim, MODES.shared_facet, COMM), HessianMetric(front))
    mover.move()
    plotting.plot_before_after(mover, front, file=folder / "a.png")
    plotting.plot_quality(mover, file=folder / "b.png")
    assert is_drawn(folder / "a.png") and is_drawn(folder / "b.png")
