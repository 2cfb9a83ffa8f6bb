"""Feeds seeded mutations of small files to the command, under a cap of 2 GB.

    python tests/mutations.py FOLDER COUNT

A mutation must be refused in one line, or else be harmless: read as the same mesh.
"""

import contextlib
import faulthandler
import io
import re
import resource
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pyvista

from consumers import two_blocks
from tracemesh.cli import main
from tracemesh.io import meshfile

SECONDS, BYTES = 10, 2 * 2**30
#: Where a format states a count. The first group holds one or more.
COUNTS = {
    ".msh": rb"\$(?:Nodes|Elements|Entities|PhysicalNames)\n([\d ]+)",
    ".mesh": rb"(?:Vertices|Edges|Triangles|Dimension)\s+(\d+)",
    ".vtk": rb"(?:POINTS|CELLS|CELL_TYPES|CELL_DATA|FieldData|physical|steel) ([\d ]+)",
    ".vtu": rb'(?:NumberOfPoints|NumberOfCells|NumberOfComponents)="(\d+)',
    ".xdmf": rb'(?:Dimensions|NumberOfElements)="([\d ]+)',
}


def samples(folder):
    formats = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
    paths = [two_blocks(folder / f"{v}-{b}.msh", 2, v, b, size=0.5) for v, b in formats]
    for suffix in (".mesh", ".meshb", ".vtk", ".vtu", ".xdmf"):
        meshfile.write(path := folder / f"a{suffix}", meshfile.read(paths[0]), paths[0])
        paths.append(path)
    for suffix in (".vtk", ".vtu"):
        pyvista.read(folder / "a.vtu").save(path := folder / f"text{suffix}", binary=False)
        paths.append(path)
    return paths


def binary_counts(raw, suffix):
    """The place and the size of counts that are no text."""
    if suffix == ".meshb":
        return [(20, 4), (28, 8), (36, 4)]
    heads = re.finditer(
        rb"\$(?:Nodes|Elements|Entities)\n", raw * raw.startswith(b"$MeshFormat\n4.1 1")
    )
    return [(head.end() + 8 * i, 8) for head in heads for i in (0, 1)]


def mutations(raw, suffix, random, count):
    words = [
        (line.start(1) + word.start(), line.start(1) + word.end())
        for line in re.finditer(COUNTS.get(suffix, rb"(?!)()"), raw)
        for word in re.finditer(rb"\d+", line[1])
    ]
    packed = binary_counts(raw, suffix)
    for _ in range(count):
        yield raw[: random.integers(len(raw))]
        if words and not packed:
            start, end = words[random.integers(len(words))]
            old = int(raw[start:end])
        else:
            start, size = packed[random.integers(len(packed))]
            end, old = start + size, int.from_bytes(raw[start : start + size], "little")
        new = int(random.choice([old + 1, max(old - 1, 0), 2 * old, 0, 10**8, 10**12]))
        spelled = (new % 256**size).to_bytes(size, "little") if packed else b"%d" % new
        yield raw[:start] + spelled + raw[end:]


def outcome(path):
    faulthandler.dump_traceback_later(SECONDS, exit=True)
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main(["quality", str(path)])
    return status, out.getvalue(), err.getvalue()


def run(folder, count):
    paths, refused, faults = samples(folder), 0, 0
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    for seed, path in enumerate(paths):
        raw, whole = path.read_bytes(), outcome(path)
        assert whole[0] == 0, whole
        for index, mutated in enumerate(
            mutations(raw, path.suffix, np.random.default_rng(seed), count)
        ):
            path.write_bytes(mutated)
            status, _, message = found = outcome(path)
            clear = status == 2 and message.count("\n") == 1 and path.name in message
            refused += clear
            if not clear and found != whole:
                faults += 1
                path.with_stem(f"fault-{path.stem}-{index}").write_bytes(mutated)
                print(path.name, index, found)
        path.write_bytes(raw)
    print(f"{2 * count * len(paths)} mutations, {refused} refused, {faults} faults")
    return faults


if __name__ == "__main__":
    sys.exit(bool(run(Path(sys.argv[1]), int(sys.argv[2]))))
