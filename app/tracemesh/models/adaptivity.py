"""The settings from which a run makes its metric and its mover."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import dolfinx
from dolfinx.io.gmsh import MeshData

from tracemesh import checks
from tracemesh.errors import InputError
from tracemesh.flow.core.densities import Density, Huang, KolasinskiHuang, TraceLog
from tracemesh.flow.published.schedule import PublishedSchedule
from tracemesh.geometry.mesh.formulas import Source
from tracemesh.metrics.base import Metric, with_bounded_requests
from tracemesh.metrics.gradient import ArcLengthMetric, EigenMetric
from tracemesh.metrics.hessian import HessianMetric, PublishedHessianMetric
from tracemesh.metrics.prescribed import PrescribedMetric
from tracemesh.mover.mover import MeshMover

METRICS: dict[str, Any] = {
    "hessian": HessianMetric,
    "published-hessian": PublishedHessianMetric,
    "arc-length": ArcLengthMetric,
    "eigen": EigenMetric,
    "prescribed": PrescribedMetric,
}
DENSITIES = {"trace-log": TraceLog, "huang": Huang, "kolasinski-huang": KolasinskiHuang}
#: The prefixes of the PETSc options that are not for the mover.
OF_MODELS = ("phase_", "flow_")


def _given(settings: Any, kind: Any) -> dict[str, Any]:
    """The settings that are set, and that ``kind`` takes."""
    values = {f.name: getattr(settings, f.name, None) for f in dataclasses.fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class MetricSettings:
    """``[metric]``. A key that is not set keeps the metric's own default."""

    kind: str = "hessian"
    smoothing: int | None = None
    degree: int | None = None
    norm: str | None = None
    volume_ratio: float | None = None
    beta: float | None = None
    length: float | None = None
    size_ratio: float | None = None
    anisotropy: float | None = None

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, [*METRICS, "none"])
        self.build(lambda x: x[0])

    def build(self, source: Source, degree: int | None = None) -> Metric:
        """The metric of a field; ``degree`` is the Hessian metric's. Kind ``none`` is constant."""
        if self.kind == "none":
            return PrescribedMetric(1.0, smoothing=0)
        settings = _given(self, METRICS[self.kind])
        if degree and self.kind == "hessian":
            settings.setdefault("degree", degree)
        metric = METRICS[self.kind](source, **settings)
        if self.size_ratio is None and self.anisotropy is None:
            return metric
        return with_bounded_requests(metric, size_ratio=self.size_ratio, anisotropy=self.anisotropy)


@dataclass(frozen=True)
class MoverSettings:
    """``[mover]``."""

    density: str = "trace-log"
    gamma: float | None = None
    mu: float | None = None
    boundary: str = "slide"
    schedule: str = "default"
    tolerance: float = 0.05
    max_epochs: int = 100
    response_time: float | None = None

    def __post_init__(self) -> None:
        checks.choice("density", self.density, DENSITIES)
        checks.choice("boundary", self.boundary, ["slide", "fixed"])
        checks.choice("schedule", self.schedule, ["default", "published"])
        checks.number("tolerance", self.tolerance, least=0)
        checks.number("max_epochs", self.max_epochs, least=1, whole=True)
        checks.number("response_time", self.response_time or 0, least=0)
        self.build_density()

    def build_density(self) -> Density:
        """The density with its parameters."""
        return DENSITIES[self.density](**_given(self, DENSITIES[self.density]))


@dataclass(frozen=True)
class RemeshSettings:
    """``[remesh]``. Without ``every``, or with 0, the mesh is never replaced."""

    every: int | None = None
    cells: int | None = None
    error: float | None = None

    def __post_init__(self) -> None:
        checks.number("every", self.every or 0, least=0, whole=True)
        if self.cells is not None:
            checks.number("cells", self.cells, least=1, whole=True)
        if self.error is not None:
            checks.number("error", self.error, above=0)
        if self.cells and self.error:
            raise InputError("error and remesh.cells both set the size of the mesh: set only one.")
        if self.every is None and (self.cells or self.error):
            raise InputError("every is not set: give the number of steps between two remeshes.")


@dataclass(frozen=True)
class Adaptivity:
    """The sections of a case that say how the mesh moves."""

    metric: MetricSettings = MetricSettings()
    mover: MoverSettings = MoverSettings()
    published: PublishedSchedule = PublishedSchedule()
    petsc: dict[str, Any] = field(default_factory=dict)
    remesh: RemeshSettings = RemeshSettings()

    @property
    def stopping(self) -> dict[str, Any]:
        """The arguments of ``move`` that say when to stop."""
        return {"tolerance": self.mover.tolerance, "max_epochs": self.mover.max_epochs}

    def build(self, mesh: dolfinx.mesh.Mesh, metric: Metric, **more: Any) -> MeshMover:
        """A mover with these settings, unless ``more`` says otherwise."""
        settings: dict[str, Any] = {
            "density": self.mover.build_density(),
            "boundary": self.mover.boundary,
            "response_time": self.mover.response_time,
            "schedule": self.published if self.mover.schedule == "published" else None,
            "petsc_options": {k: v for k, v in self.petsc.items() if not k.startswith(OF_MODELS)},
        }
        return MeshMover(mesh, metric, **settings | more)

    def follow(
        self, mesh: dolfinx.mesh.Mesh, source: Source, degree: int | None = None, **more: Any
    ) -> MeshMover | None:
        """A mover that follows a field in time, or None for a fixed mesh."""
        if self.metric.kind == "none":
            return None
        return self.build(mesh, self.metric.build(source, degree), **more)

    def new_mesh(
        self,
        mesh: dolfinx.mesh.Mesh,
        mover: MeshMover | None,
        source: Source,
        facet_tags: dolfinx.mesh.MeshTags,
    ) -> MeshData:
        """Remesh for the mover's metric. Without a mover, use the Hessian metric of a field."""
        if mover is None:
            metric = dataclasses.replace(self.metric, kind="hessian").build(source)
            with self.build(mesh, metric, facet_tags=facet_tags) as passing:
                return self.new_mesh(mesh, passing, source, facet_tags)
        return mover.remesh(self.remesh.cells, error=self.remesh.error)
