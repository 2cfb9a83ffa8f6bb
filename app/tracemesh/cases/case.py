"""A case: the model, and the settings of each of its sections."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tracemesh import checks
from tracemesh.cases import schema
from tracemesh.cases.box import Box
from tracemesh.cases.builtins import find
from tracemesh.cases.static import FunctionSettings, WovenSettings
from tracemesh.errors import InputError
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.models.adaptivity import Adaptivity, MetricSettings, MoverSettings, RemeshSettings
from tracemesh.models.burgers import BurgersSettings
from tracemesh.models.fluids import Fluids
from tracemesh.models.loop import Output, Time
from tracemesh.models.walls import CONDITIONS, SIDES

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
    "two-phase": {"fluids": Fluids, "remesh": RemeshSettings, "time": Time, "output": Output},
}
#: Between remeshes the mesh responds in this many time steps. At the mover's own pace each new mesh
#: readjusts abruptly, and Rayleigh-Taylor's error is three times as high. 5 to 25 are as good.
RESPONSE_STEPS = 10
#: Cells a rank, which take about 8 GB.
MAX_CELLS = {"function": 2_500_000, "woven": 2_500_000, "burgers": 2_500_000, "two-phase": 300_000}
MAX_FLOW_TETRAHEDRA = 200_000


@dataclass(frozen=True)
class Case:
    """Checked settings. ``case["mesh"]`` is a section."""

    name: str
    model: str
    sections: dict[str, Any]
    petsc: dict[str, Any]
    boundaries: dict[str, str] = dataclasses.field(default_factory=dict)

    def __getitem__(self, section: str) -> Any:
        return self.sections[section]

    @property
    def adaptivity(self) -> Adaptivity:
        """How the mesh moves."""
        remesh, mover = self.sections.get("remesh", RemeshSettings()), self["mover"]
        if remesh.every and mover.response_time is None:
            mover = dataclasses.replace(mover, response_time=RESPONSE_STEPS * self["time"].dt)
        return Adaptivity(self["metric"], mover, self["published"], self.petsc, remesh)

    @property
    def settings(self) -> dict[str, Any]:
        """Every key that is set, as it would be read from a file."""
        sections: dict[str, Any] = {
            name: {
                k: list(v) if isinstance(v, tuple) else v
                for k, v in vars(s).items()
                if v is not None
            }
            for name, s in self.sections.items()
        }
        sections |= {"boundaries": self.boundaries} if self.model == "two-phase" else {}
        return {"version": VERSION, "model": self.model} | sections | {"petsc": self.petsc}


def _pop_petsc(table: dict[str, Any]) -> dict[str, Any]:
    petsc = table.pop("petsc", {})
    if not (
        isinstance(petsc, dict) and all(isinstance(v, str | int | float) for v in petsc.values())
    ):
        raise InputError('petsc must be a section of options, such as snes_monitor = "".')
    return petsc


def _pop_boundaries(table: dict[str, Any]) -> dict[str, str]:
    boundaries = table.pop("boundaries", {})
    if not isinstance(boundaries, dict):
        raise InputError('boundaries must be a section of groups, such as wall = "slip".')
    for name, condition in boundaries.items():
        checks.choice(f"boundaries.{name}", condition, CONDITIONS)
    return boundaries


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
    if case.model == "two-phase" and len(box.size) == 3:
        limit = MAX_FLOW_TETRAHEDRA
    if box.file is not None and case.model != "two-phase":
        raise InputError("mesh.file is for the model two-phase: use mesh.n, or `tracemesh adapt`.")
    for name in () if box.file else case.boundaries:
        checks.choice("A side of the box in [boundaries]", name, SIDES[len(box.size)])
    if not box.file and box.cell_count > limit * ranks:
        raise InputError(
            f"mesh.n = {box.n} gives {box.cell_count:,} cells, and the limit is {limit:,} a rank: "
            "lower mesh.n, or use more ranks."
        )
    if case.model == "two-phase" and box.diagonal == "none":
        raise InputError("mesh.diagonal cannot be none: the model two-phase needs simplices.")
    if case.model in ("woven", "burgers") and len(box.size) != 2:
        raise InputError(
            f"mesh.size must have two lengths: the model {case.model} is two-dimensional."
        )
    if case.model != "function" and (case.model == "woven") != (
        case["metric"].kind == "prescribed"
    ):
        wanted = "must be" if case.model == "woven" else "cannot be"
        raise InputError(f"metric.kind {wanted} prescribed in the model {case.model}.")


def load(name: str, overrides: Sequence[str] = (), ranks: int = 1) -> Case:
    """A built-in case or a file, with ``section.key=value`` overrides."""
    path = find(name)
    table = schema.read_toml(path)
    own_file = isinstance(table.get("mesh"), dict) and table["mesh"].get("file")
    for assignment in overrides:
        schema.override(table, assignment)
    version, model = table.pop("version", VERSION), table.pop("model", None)
    checks.number("version", version, least=1, whole=True)
    if version > VERSION:
        raise InputError(f"{path} has format version {version}: upgrade tracemesh.")
    checks.choice("model", model, SECTIONS)
    petsc = _pop_petsc(table)
    boundaries = _pop_boundaries(table) if model == "two-phase" else {}
    sections = _sections(table, {"mesh": Box} | SECTIONS[model] | MOVING)
    if (file := sections["mesh"].file) is not None:
        # A path in the case file starts from its folder, and one in an override from the user's.
        whole = (path.parent / file if file == own_file else Path(file)).resolve()
        sections["mesh"] = dataclasses.replace(sections["mesh"], file=str(whole))
    case = Case(path.stem, model, sections, petsc, boundaries)
    _check_fit(case, ranks)
    return case


def load_adaptivity(overrides: Sequence[str], petsc: dict[str, Any]) -> Adaptivity:
    """The sections that say how a mesh moves, from overrides alone."""
    table: dict[str, Any] = {}
    for assignment in overrides:
        schema.override(table, assignment)
    petsc = _pop_petsc(table) | petsc
    return Adaptivity(**_sections(table, MOVING), petsc=petsc)
