"""The many forms in which a mesh, a field or a number may come."""

import os
import shutil
import subprocess

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from support import COMM, execute, front, function, integral, launch, square, tags, vertices, volume
from tracemesh import HessianMetric, InputError, MeshMover
from tracemesh.parallel import global_max, global_min


def of_element(cells, element):
    """A mesh from the nodes of each cell."""
    points, numbers = np.unique(np.round(np.concatenate(cells), 12), return_inverse=True, axis=0)
    mine = slice(None if COMM.rank == 0 else 0)
    cells = numbers.reshape(len(cells), -1)
    return dolfinx.mesh.create_mesh(COMM, cells[mine], ufl.Mesh(element), points[mine])


def in_tensor_product_order(degree):
    scalar = basix.create_tp_element(
        basix.ElementFamily.P,
        basix.CellType.quadrilateral,
        degree,
        basix.LagrangeVariant.gll_warped,
    )
    element = basix.ufl.blocked_element(basix.ufl.wrap_element(scalar), shape=(2,))
    return of_element([(scalar.points + corner) / 8 for corner in np.ndindex(8, 8)], element)


def refined_uniformly():
    coarse = square(4)
    coarse.topology.create_entities(1)
    return dolfinx.mesh.uniform_refine(coarse)


@pytest.mark.parametrize(
    "make",
    [lambda: in_tensor_product_order(1), lambda: in_tensor_product_order(2), refined_uniformly],
    ids=["tensor order 1", "tensor order 2", "uniform_refine"],
)
def test_unusual_geometry_keeps_its_domain_and_its_fields(make):
    def plane(x):
        return x[0] + 2 * x[1]

    mesh = make()
    u = function(mesh, ("P", 1), plane)
    mover = MeshMover(mesh, HessianMetric(front), facet_tags=tags(mesh, 1, lambda x: x[1] > 0.999))
    assert mover.move(carry=u).gain > 1.2
    assert [volume(mesh), integral(1 * ufl.ds(mesh))] == pytest.approx([1, 4])
    assert np.allclose(u.x.array, function(mesh, ("P", 1), plane).x.array)
    mover.step(0.5, displacement={1: (0, 0.05)})
    assert volume(mesh) == pytest.approx(1.05)
    assert integral(ufl.dot(mover.velocity, ufl.FacetNormal(mesh)) * ufl.ds) == pytest.approx(0.1)


def test_geometry_of_control_points_is_refused():
    points = basix.ufl.element("P", "triangle", 2).basix_element.points
    cells = [c / 4 for at in np.ndindex(4, 4) for c in (points + at, 1 - points + at)]
    element = basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.bernstein, shape=(2,))
    with pytest.raises(InputError, match="not points of its cells"):
        MeshMover(of_element(cells, element), HessianMetric(front))


def test_an_interval_from_xdmf_moves_as_the_one_that_was_saved(folder):
    saved = dolfinx.mesh.create_unit_interval(COMM, 20)
    with dolfinx.io.XDMFFile(COMM, folder / "line.xdmf", "w") as file:
        file.write_mesh(saved)
    with dolfinx.io.XDMFFile(COMM, folder / "line.xdmf", "r") as file:
        read = file.read_mesh()
    for mesh in (saved, read):
        x = ufl.SpatialCoordinate(mesh)
        metric = HessianMetric(ufl.tanh(20 * (x[0] - 0.4)))
        assert MeshMover(mesh, metric, petsc_options={"pc_type": "lu"}).move().gain > 2
    assert np.allclose(*(np.sort(vertices(mesh)[:, 0]) for mesh in (saved, read)), atol=1e-6)


def test_initial_data_on_a_followed_submesh_are_taken_where_it_has_moved():
    mesh = square(8)
    wall = dolfinx.mesh.create_submesh(mesh, 1, tags(mesh, 1, lambda x: x[0] < 1e-9).indices)[0]
    u, g = function(mesh, ("P", 1), front), function(wall, ("P", 1), front)
    mover, first = MeshMover(mesh, HessianMetric(u)), g.x.array.copy()
    mover.follow(wall)
    mover.move(initial={u: front, g: front}, conserve=True)
    assert np.allclose(g.x.array, function(wall, ("P", 1), front).x.array, atol=1e-12)
    assert global_max(COMM, abs(g.x.array - first)) > 0.1


def test_a_displacement_and_a_step_may_be_constants_of_any_kind():
    mesh = square(4)
    x, dt = ufl.SpatialCoordinate(mesh), dolfinx.fem.Constant(mesh, 0.1)
    mover = MeshMover(mesh, facet_tags=tags(mesh, 1, lambda x: x[1] > 0.999))
    mover.step(dt.value, displacement={1: ufl.as_vector([0, 0.01])})
    mover.step(dt, displacement={1: ufl.as_vector([0, 0.0 * x[0]])})
    mover.step(np.float32(0.1), displacement={1: [0, 0.02 * x[0]]})
    assert volume(mesh) == pytest.approx(1.02)
    with pytest.raises(InputError, match="normal.*project it"):
        mover.step(dt, displacement={1: 0.01 * ufl.FacetNormal(mesh)})


def test_followers_hold_what_dolfinx_would_give_them():
    mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [3, 1]], [6, 2])
    vector = function(mesh, ("P", 1, (2,)), lambda x: 0 * x[:2])
    one, compiled, delicate = (function(mesh, ("P", 1), front) for _ in range(3))
    root = ufl.sqrt(0.3 - ufl.SpatialCoordinate(mesh)[0] / 10)  # NaN if x/10 is taken as x * 0.1
    expression = dolfinx.fem.Expression(root, one.function_space.element.interpolation_points)
    MeshMover(mesh).follow(
        {vector: ufl.as_vector([1.0, 0]), one: lambda x: 1.0, compiled: expression, delicate: root}
    )
    assert np.allclose(vector.x.array.reshape(-1, 2), [1, 0]) and np.allclose(one.x.array, 1)
    for followed in (compiled, delicate):
        assert np.array_equal(followed.x.array, function(mesh, ("P", 1), expression).x.array)


def test_a_list_of_fields_is_their_vector():
    moved = []
    for join in (list, ufl.as_vector):
        mesh = square(8)
        fields = [function(mesh, ("P", 1), f) for f in (front, lambda x: front(x[[1, 0, 2]]))]
        mover = MeshMover(mesh, HessianMetric(join(fields)), petsc_options={"pc_type": "lu"})
        assert mover.move(max_epochs=2).epochs == 2
        moved.append(vertices(mesh))
    assert np.allclose(*moved, atol=1e-9) and not np.allclose(moved[0], vertices(square(8)))
    with pytest.raises(InputError, match=r"HessianMetric\(f\) & HessianMetric\(g\)"):
        HessianMetric([front, front])


def test_a_field_that_covers_part_of_the_mesh_has_no_integral_to_conserve():
    mesh = square(6)
    u, first = function(mesh, ("P", 1), lambda x: np.where(x[0] < 0.3, np.nan, 1)), vertices(mesh)
    with pytest.raises(InputError, match="no integral to conserve"):
        MeshMover(mesh, HessianMetric(front)).move(carry=u, conserve=True)
    assert np.array_equal(vertices(mesh), first)


def test_a_nan_on_one_rank_reaches_all():
    for rank in range(COMM.size):
        values = [[np.nan if COMM.rank == rank else 1.0, COMM.rank]]
        assert np.array_equal(global_max(COMM, values, 0), [np.nan, COMM.size - 1], equal_nan=True)
        assert np.array_equal(global_min(COMM, values, 0), [np.nan, 0], equal_nan=True)


KERNEL = """
from mpi4py import MPI
import numpy as np, ufl
from tracemesh.native.kernels import pointwise
print(pointwise(MPI.COMM_SELF, ufl.{}, np.array([1.0]))[0])
"""


@pytest.mark.serial
def test_a_compiler_that_reorders_is_overruled_or_refused(folder):
    def exp(compiler):
        return execute(1, "-c", KERNEL.format("exp"), CC=compiler, XDG_CACHE_HOME=str(folder))

    stubborn = folder / "cc"
    stubborn.write_text('#!/bin/sh\nexec cc "$@" -ffast-math\n')
    stubborn.chmod(0o755)
    assert "reorders arithmetic" in exp(str(stubborn)).stderr
    assert float(exp("cc -ffast-math").stdout) == pytest.approx(np.e, rel=1e-14)


FORM = """
import dolfinx
from tracemesh import jit
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
jit.expression(mesh.comm, ufl.SpatialCoordinate(mesh)[0], np.zeros((1, 1)))
"""


@pytest.mark.serial
def test_a_filled_cache_may_be_read_only(folder):
    # The superuser writes anywhere, unless it gives up that right.
    humbled = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    if humbled and (not shutil.which("setpriv") or subprocess.run([*humbled, "true"]).returncode):
        pytest.skip("the superuser cannot be kept from writing")

    def run(function):
        command = [*humbled, *launch(1, "-c", KERNEL.format(function) + FORM)]
        environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert run("exp").returncode == 0
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    known, new = run("exp"), run("sin")
    subprocess.run(["chmod", "-R", "u+w", folder], check=True)
    assert known.returncode == 0 and float(known.stdout) == pytest.approx(np.e)
    assert "cannot be written, and lacks code" in new.stderr
