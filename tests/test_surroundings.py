"""Notebooks, other partitions, and other releases of DOLFINx."""

import base64
import io

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel

from commands import FRONT, write_ring
from support import COMM, execute, front, function, is_drawn, square, vertices
from tracemesh import HessianMetric, InputError, MeshMover
from tracemesh.cli import main

CELL = """
from mpi4py import MPI
import dolfinx
from tracemesh import plotting
plotting.plot_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), lambda x: x[0])
"""


@pytest.mark.serial
def test_a_picture_appears_in_a_notebook(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    (kernel, client), messages = start_new_kernel(), []
    try:
        reply = client.execute_interactive(CELL, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    (shown,) = (m["content"]["data"] for m in messages if m["msg_type"] == "display_data")
    assert is_drawn(io.BytesIO(base64.b64decode(shown["image/png"])))


def test_states_go_on_on_another_number_of_ranks():
    def follower(comm):
        u = function(square(8, comm), ("P", 1), front)
        options = {"pc_type": "lu"}
        return MeshMover(u.function_space.mesh, HessianMetric(u), petsc_options=options), u

    def advance(mover, u, steps):
        for step in steps:
            u.interpolate(lambda x, step=step: front(x - 0.004 * step))
            mover.step(1.0)

    (spread, u), (alone, v), (again, w) = map(follower, (COMM, MPI.COMM_SELF, COMM))
    advance(spread, u, range(5))
    states = COMM.allgather(spread.get_state())
    with pytest.raises(InputError, match="lack some nodes"):
        alone.set_state([{k: a[1:] if np.ndim(a) else a for k, a in states[0].items()}])
    alone.set_state(states)
    again.set_state([alone.get_state()][: COMM.rank == 0])
    for mover, field in ((spread, u), (alone, v), (again, w)):
        advance(mover, field, range(5, 10))
    for mover in (alone, again):
        np.testing.assert_allclose(vertices(mover.mesh), vertices(spread.mesh), atol=1e-9)
    assert abs(vertices(spread.mesh) - vertices(square(8))).max() > 0.01


@pytest.mark.serial
@pytest.mark.parametrize(("version", "is_tried"), [("0.9.0", False), ("0.12.0.dev0", True)])
def test_an_older_dolfinx_is_refused_and_a_newer_one_is_tried(version, is_tried):
    code = "from mpi4py import MPI; import dolfinx, tracemesh; "
    result = execute(1, "-c", code + f"dolfinx.__version__ = {version!r}; tracemesh.MeshMover")
    assert (result.returncode == 0) == is_tried == ("0.10 or newer" not in result.stderr)


@pytest.mark.serial
def test_meshio_reads_the_vtu_that_adapt_writes(folder):
    source, out = write_ring(folder / "ring.msh"), folder / "ring.vtu"
    assert main(["adapt", str(source), "--function", FRONT, "-o", str(out)]) == 0
    assert b"AppendedData" not in out.read_bytes() and len(meshio.read(out).points) == 280
