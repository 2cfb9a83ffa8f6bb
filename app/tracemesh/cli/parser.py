"""The command line. Nothing heavy is imported here, so that ``--help`` answers at once."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from tracemesh import __version__
from tracemesh.cases.builtins import BUILT_IN
from tracemesh.environment import rank
from tracemesh.errors import InputError

STUDIES = ["quality", "woven", "burgers", "rayleigh-taylor", "two-phase-checks"]
_PETSC = re.compile(r"-(tracemesh_)?(snes|ksp|pc|mg|mat|sub|npc|log|options)_\w+")
_OUTPUT = "a Gmsh, XDMF, VTU, VTK or Medit file"
_MESH = "a Gmsh, XDMF, VTU, PVTU, VTK, Medit, Exodus, Abaqus, SU2 or MED file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if rank() == 0:
            super()._print_message(message, file)


def _vector(text: str) -> list[float]:
    try:
        if len(numbers := [float(word) for word in text.split(",")]) <= 3:
            return numbers
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected up to three numbers, such as 1,0, not {text!r}")


def _add_set(parser: argparse.ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change a setting, such as {example}; may be repeated",
    )


def _add_source(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument("mesh", type=Path, metavar="MESH", help=_MESH)
    source = parser.add_mutually_exclusive_group(required=required)
    source.add_argument(
        "--function", metavar="EXPR", help='a formula to adapt to, such as "tanh(50*(y - x^2))"'
    )
    source.add_argument(
        "--field", metavar="NAME", help="point or cell data in the file to adapt to"
    )
    _add_set(parser, "metric.volume_ratio=4")


def _add_plot(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--plot", nargs="?", const=True, type=Path, metavar="PNG", help=text)


def _add_rewriting(parser: argparse.ArgumentParser) -> None:
    """Add the options of the commands that move the nodes of a file."""
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="OUT", help=_OUTPUT)
    _add_plot(parser, "plot the mesh before and after; default: OUT with the suffix .png")
    parser.add_argument(
        "--group",
        action="append",
        default=[],
        metavar="NAME",
        help="the group that takes precedence where groups overlap; may be repeated",
    )
    parser.add_argument(
        "--boundary",
        choices=["slide", "fixed"],
        help="whether boundary vertices may move; default: slide",
    )
    parser.add_argument(
        "--periodic",
        action="append",
        default=[],
        type=_vector,
        metavar="X,Y[,Z]",
        help="a translation between periodic boundaries, such as 1,0; may be repeated. "
        "Gmsh's periodic links are detected automatically",
    )
    parser.add_argument(
        "--feature-angle",
        type=float,
        default=30.0,
        metavar="DEGREES",
        help="facets that meet at this angle or more form a corner; default: 30",
    )
    parser.add_argument(
        "--volume-tolerance",
        type=float,
        default=0.005,
        metavar="FRACTION",
        help="the relative volume change allowed by sliding on curved boundaries; default: 0.005",
    )
    for option, meaning in (("tag", "integer subdomain tags"), ("field", "a field")):
        parser.add_argument(
            f"--as-{option}",
            dest=f"as_{option}s",
            action="append",
            default=[],
            metavar="NAME",
            help=f"treat this data array as {meaning}; may be repeated",
        )
    parser.add_argument(
        "--ignore-tags", action="store_true", help="do not preserve the shapes of tagged regions"
    )
    parser.add_argument("--overwrite", action="store_true", help="allow OUT to replace MESH")


def _build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tracemesh",
        description="Moving-mesh adaptation, smoothing and untangling for FEniCSx.",
        epilog="Every command also runs under mpirun. PETSc options such as -snes_monitor "
        "are passed to the mover's solver.",
    )
    parser.add_argument("--version", action="version", version=f"tracemesh {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    run = command("run", "run a built-in case or a case file")
    run.add_argument("case", metavar="CASE", help=f"a TOML file, or {', '.join(BUILT_IN)}")
    _add_set(run, "mesh.n=80")
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder; default: a new one in results/"
    )
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="continue from the checkpoint in DIR")
    again.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    run.add_argument("--no-plot", action="store_true", help="draw no pictures")
    run.add_argument(
        "--print", dest="print_case", action="store_true", help="print the case file and stop"
    )

    adapt = command("adapt", "adapt a mesh file to a formula or to one of its fields")
    _add_source(adapt, required=True)
    _add_rewriting(adapt)
    adapt.add_argument("--remesh", action="store_true", help="generate a new mesh with MMG")
    size = adapt.add_mutually_exclusive_group()
    size.add_argument(
        "--cells",
        type=int,
        metavar="N",
        help="with --remesh: the number of cells; default: unchanged",
    )
    size.add_argument(
        "--error", type=float, metavar="E", help="with --remesh: the target interpolation error"
    )
    adapt.add_argument(
        "--surface",
        action="append",
        default=[],
        metavar="EXPR",
        help="the exact geometry of a curved boundary, as a formula that is zero on it, such as "
        '"hypot(x, y) - 1"; may be repeated',
    )
    adapt.add_argument(
        "--reference",
        choices=["initial", "uniform"],
        default="initial",
        help="preserve the input grading (initial, the default), or compensate for it (uniform)",
    )
    adapt.add_argument(
        "--conserve", action="store_true", help="conserve the integral of each field"
    )
    adapt.add_argument(
        "--bounded", action="store_true", help="as --conserve, and preserve each field's bounds"
    )

    smooth = command("smooth", "untangle a mesh file, and improve the shapes of its cells")
    smooth.add_argument("mesh", type=Path, metavar="MESH", help=_MESH)
    _add_rewriting(smooth)

    quality = command("quality", "check a mesh file, and print its quality measures")
    _add_source(quality, required=False)
    _add_plot(
        quality,
        "draw the mesh and a histogram of its scaled Jacobians; default: MESH with the suffix .png",
    )

    plot = command("plot", "draw a run's folder, or a mesh file")
    plot.add_argument("result", type=Path, metavar="RESULT", help=f"a run's folder, or {_MESH}")
    plot.add_argument("--field", metavar="NAME", help="the data to colour by")
    plot.add_argument(
        "-o", "--out", type=Path, help="a folder for a run's pictures, a PNG for a mesh's"
    )

    reproduce = command("reproduce", "run the paper's studies, and write a report")
    reproduce.add_argument(
        "--study",
        action="append",
        choices=STUDIES,
        help="a study to run; may be repeated; default: all",
    )
    reproduce.add_argument(
        "--quick", action="store_true", help="use small sizes, for a run of under two minutes"
    )
    reproduce.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder; default: results/paper"
    )
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments, with PETSc's options in ``petsc``."""
    own: list[str] = []
    petsc: dict[str, str] = {}
    rest = list(words)
    while rest:
        word = rest.pop(0)
        if word in ("--function", "--surface", "--periodic") and rest:  # a minus sign may follow
            own.append(f"{word}={rest.pop(0)}")
        elif _PETSC.fullmatch(word):
            valued = rest and not re.match(r"--?[a-zA-Z]", rest[0])
            petsc[word[1:].removeprefix("tracemesh_")] = rest.pop(0) if valued else ""
        else:
            own.append(word)
    arguments = _build().parse_args(own)
    arguments.petsc = petsc
    for flag in ("cells", "error") if arguments.command == "adapt" else ():
        if getattr(arguments, flag) is not None and not arguments.remesh:
            raise InputError(
                f"--{flag} needs --remesh, since moving preserves the number of cells."
            )
    if arguments.command == "adapt" and arguments.remesh and arguments.ignore_tags:
        raise InputError("--remesh preserves tags through their shapes: omit --ignore-tags.")
    return arguments
