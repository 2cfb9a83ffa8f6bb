"""A case: the model, and the settings of each of its sections."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tracemesh import checks
from tracemesh.cases import schema
from tracemesh.cases.box import Box
from tracemesh.cases.builtins import find
from tracemesh.cases.static import FunctionSettings, WovenSettings
from tracemesh.errors import InputError
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.models.adaptivity import Adaptivity, MetricSettings, MoverSettings
from tracemesh.models.burgers import BurgersSettings
from tracemesh.models.loop import Output, Time
from tracemesh.models.two_phase import Fluids

VERSION = 1
MOVING: dict[str, type] = {
    "metric": MetricSettings,
    "mover": MoverSettings,
    "published": PublishedSchedule,
}
SECTIONS: dict[str, dict[str, type]] = {
    "function": {"function": FunctionSettings},
    "woven": {"woven": WovenSettings},
    "burgers": {"burgers": BurgersSettings, "time": Time, "output": Output},
    "two-phase": {"fluids": Fluids, "time": Time, "output": Output},
}
#: Cells a rank, which take about 8 GB.
MAX_CELLS = {"function": 2_500_000, "woven": 2_500_000, "burgers": 2_500_000, "two-phase": 300_000}


@dataclass(frozen=True)
class Case:
    """Checked settings. ``case["mesh"]`` is a section."""

    name: str
    model: str
    sections: dict[str, Any]
    petsc: dict[str, Any]

    def __getitem__(self, section: str) -> Any:
        return self.sections[section]

    @property
    def adaptivity(self) -> Adaptivity:
        """How the mesh moves."""
        return Adaptivity(self["metric"], self["mover"], self["published"], self.petsc)

    @property
    def settings(self) -> dict[str, Any]:
        """Every key that is set, as it would be read from a file."""
        sections = {
            name: {
                k: list(v) if isinstance(v, tuple) else v
                for k, v in vars(s).items()
                if v is not None
            }
            for name, s in self.sections.items()
        }
        return {"version": VERSION, "model": self.model} | sections | {"petsc": self.petsc}


def _pop_petsc(table: dict[str, Any]) -> dict[str, Any]:
    petsc = table.pop("petsc", {})
    if not (
        isinstance(petsc, dict) and all(isinstance(v, str | int | float) for v in petsc.values())
    ):
        raise InputError('petsc must be a section of options, such as snes_monitor = "".')
    return petsc


def _sections(table: dict[str, Any], kinds: dict[str, type]) -> dict[str, Any]:
    valid = [f"{name}.{f.name}" for name, kind in kinds.items() for f in dataclasses.fields(kind)]
    for name, section in table.items():
        if not isinstance(section, dict):
            if name in kinds:
                raise InputError(f"{name} is a section: write [{name}] above its keys.")
            raise schema.unknown(name, [*valid, "model", "version"])
        for key in section:
            if f"{name}.{key}" not in valid:
                raise schema.unknown(f"{name}.{key}", valid)
        if name not in kinds:
            raise schema.unknown(name, kinds)
    return {key: schema.build(kind, key, table.get(key, {})) for key, kind in kinds.items()}


def _check_fit(case: Case, ranks: int) -> None:
    box, limit = case["mesh"], MAX_CELLS[case.model]
    if box.cell_count > limit * ranks:
        raise InputError(
            f"mesh.n = {box.n} gives {box.cell_count:,} cells, and the limit is {limit:,} a rank: "
            "lower mesh.n, or use more ranks."
        )
    if case.model == "two-phase" and box.diagonal == "none":
        raise InputError("mesh.diagonal cannot be none: the model two-phase needs triangles.")
    if case.model != "function" and len(box.size) != 2:
        raise InputError(f"mesh.size must have two lengths: the model {case.model} is plane.")
    if case.model != "function" and (case.model == "woven") != (
        case["metric"].kind == "prescribed"
    ):
        wanted = "must be" if case.model == "woven" else "cannot be"
        raise InputError(f"metric.kind {wanted} prescribed in the model {case.model}.")


def load(name: str, overrides: Sequence[str] = (), ranks: int = 1) -> Case:
    """A built-in case or a file, with ``section.key=value`` overrides."""
    path = find(name)
    table = schema.read_toml(path)
    for assignment in overrides:
        schema.override(table, assignment)
    version, model = table.pop("version", VERSION), table.pop("model", None)
    checks.number("version", version, least=1, whole=True)
    if version > VERSION:
        raise InputError(f"{path} has format version {version}: upgrade tracemesh.")
    checks.choice("model", model, SECTIONS)
    petsc = _pop_petsc(table)
    case = Case(path.stem, model, _sections(table, {"mesh": Box} | SECTIONS[model] | MOVING), petsc)
    _check_fit(case, ranks)
    return case


def load_adaptivity(overrides: Sequence[str], petsc: dict[str, Any]) -> Adaptivity:
    """The sections that say how a mesh moves, from overrides alone."""
    table: dict[str, Any] = {}
    for assignment in overrides:
        schema.override(table, assignment)
    petsc = _pop_petsc(table) | petsc
    return Adaptivity(**_sections(table, MOVING), petsc=petsc)
