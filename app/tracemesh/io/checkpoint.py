"""Checkpoints that any number of ranks can write and read.

A file is a line ``tracemesh checkpoint VERSION CRC``, a line of JSON with that CRC-32, and a
table of little-endian doubles with a row for each cell, in the mesh's input order.
"""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from tracemesh.arrays import Indices, Reals
from tracemesh.errors import InputError
from tracemesh.exchange import Exchange
from tracemesh.io.atomic import PARTIAL
from tracemesh.parallel import collective_errors, on_root

VERSION = 4
MAGIC = b"tracemesh checkpoint"


def _shares(comm: MPI.Comm, count: int) -> Indices:
    """The first of the rows that each rank files, and the end of the last."""
    return count * np.arange(comm.size + 1) // comm.size


def _layout(mesh: dolfinx.mesh.Mesh) -> tuple[Indices, Indices, range]:
    """Each local cell's input number, the rank that files it, and the rows that this rank files."""
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_global
    ends = _shares(comm, count)
    numbers = np.asarray(mesh.topology.original_cell_index)
    ranks = np.searchsorted(ends, numbers, side="right") - 1
    return numbers, ranks, range(ends[comm.rank], ends[comm.rank + 1])


def _checksum(comm: MPI.Comm, block: Reals, rows: range) -> int:
    """A sum of the words, weighted by place, so that it is the same on any number of ranks."""
    places = np.arange(block.size, dtype=np.uint64) + np.uint64(rows.start * block.shape[1])
    words = block.ravel().view("<u8")
    return comm.allreduce(int(np.sum((words ^ (words >> 32)) * (2 * places + 1)))) % 2**64


@contextmanager
def _opened(comm: MPI.Comm, path: Path, mode: int) -> Iterator[MPI.File]:
    with collective_errors(
        comm
    ):  # each rank opens it alone, so that none waits for one that failed
        try:
            file = MPI.File.Open(MPI.COMM_SELF, str(path), mode)
            try:
                yield file
            finally:
                file.Close()
        except MPI.Exception as error:
            raise OSError(f"{path}: {str(error).splitlines()[0]}") from error


def write(path: Path, mesh: dolfinx.mesh.Mesh, header: dict[str, Any], table: Reals) -> None:
    """Replace a checkpoint. ``table`` has a row for each local cell. Collective."""
    comm, cell_map = mesh.comm, mesh.topology.index_map(mesh.topology.dim)
    numbers, ranks, rows = _layout(mesh)
    owned = cell_map.size_local
    exchange = Exchange(comm, ranks[:owned])
    block = exchange.send(table[:owned])[np.argsort(exchange.send(numbers[:owned]))].astype("<f8")
    shape = [cell_map.size_global, table.shape[1]]
    text = json.dumps(header | {"shape": shape, "checksum": _checksum(comm, block, rows)}).encode()
    head = comm.bcast(b"%s %d %d\n%s\n" % (MAGIC, VERSION, zlib.crc32(text), text))
    draft = path.with_name(PARTIAL + path.name)
    on_root(comm, lambda: draft.write_bytes(head))
    with _opened(comm, draft, MPI.MODE_WRONLY) as file:
        file.Write_at(len(head) + 8 * shape[1] * rows.start, block)
        file.Sync()
    on_root(comm, lambda: draft.replace(path))


def _damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint {path} is damaged: restore it, or start anew (--overwrite).")


def read_header(path: Path) -> dict[str, Any]:
    """What was stored beside the table."""
    with path.open("rb") as file:
        words, text = file.readline(100).rsplit(b" ", 2), file.readline().removesuffix(b"\n")
        offset = file.tell()
    if len(words) != 3 or words[0] != MAGIC or not words[1].isdigit():
        raise _damaged(path)
    if int(words[1]) > VERSION:
        raise InputError(f"The checkpoint {path} has format {int(words[1])}: upgrade tracemesh.")
    if words[2] != b"%d\n" % zlib.crc32(text):
        raise _damaged(path)
    header = json.loads(text)
    if path.stat().st_size != offset + 8 * np.prod(header["shape"]):
        raise _damaged(path)
    return header | {"offset": offset}


def read_block(path: Path, comm: MPI.Comm, header: dict[str, Any]) -> Reals:
    """This rank's share of the rows, in their order. Collective."""
    rows = range(*_shares(comm, header["shape"][0])[comm.rank : comm.rank + 2])
    block = np.empty((len(rows), header["shape"][1]), "<f8")
    with _opened(comm, path, MPI.MODE_RDONLY) as file:
        file.Read_at(header["offset"] + 8 * block.shape[1] * rows.start, block)
    if _checksum(comm, block, rows) != header["checksum"]:
        raise _damaged(path)
    return block


def read_table(path: Path, mesh: dolfinx.mesh.Mesh, header: dict[str, Any]) -> Reals:
    """The row of each local cell, ghosts included. Collective."""
    if mesh.topology.index_map(mesh.topology.dim).size_global != header["shape"][0]:
        raise InputError(f"The checkpoint {path} is of another mesh: restore the case's mesh.file.")
    numbers, ranks, rows = _layout(mesh)
    block, exchange = read_block(path, mesh.comm, header), Exchange(mesh.comm, ranks)
    return exchange.reply(block[exchange.send(numbers) - rows.start])
