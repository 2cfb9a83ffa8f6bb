"""The commands that need no DOLFINx. Under mpirun, rank 0 alone does them."""

from argparse import Namespace

from tracemesh.cases import schema
from tracemesh.cases.builtins import BUILT_IN, find
from tracemesh.environment import rank
from tracemesh.errors import InputError
from tracemesh.io import names
from tracemesh.progress import say


def run(arguments: Namespace) -> None:
    """``run --print``."""
    path = find(arguments.case)
    table = schema.read_toml(path)
    for assignment in arguments.set:
        schema.override(table, assignment)
    plain = arguments.case in BUILT_IN and not arguments.set
    say((path.read_text("utf-8") if plain else schema.as_toml(table)).rstrip())


def plot(arguments: Namespace) -> None:
    """``plot``."""
    if rank():
        return
    from tracemesh.io import meshfile
    from tracemesh.io.atomic import check_writable
    from tracemesh.plotting import canvas, results, scenes

    path = arguments.result
    if path.name in (names.SERIES, names.SUMMARY, names.HISTORY) and path.is_file():
        path = path.parent
    if path.is_dir():
        out = arguments.out or path
        if out.suffix.lower() == ".png":
            raise InputError(f"A run may have several pictures, so -o names a folder, not {out}.")
        check_writable(out / names.SNAPSHOTS)
        for file, task in results.pictures(path, arguments.field, movie=True).items():
            task(out / file)
            say(f"wrote {out / file}")
        return
    contents, out = meshfile.read(path), arguments.out or path.with_suffix(".png")
    canvas.check_picture(out)
    scenes.draw([results.file_panel(contents, "", arguments.field)], out)
    say(f"wrote {out}")
