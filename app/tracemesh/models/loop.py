"""The time loop that all models share: steps, history, frames and checkpoints."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tracemesh import checks
from tracemesh.errors import InputError, SolveError, Stopped
from tracemesh.io import checkpoint, series, stored_mesh
from tracemesh.io.atomic import write_csv
from tracemesh.io.names import CHECKPOINT, HISTORY
from tracemesh.models.base import Model, State
from tracemesh.parallel import global_max, on_root
from tracemesh.progress import Bar, say

#: Solvers drop what they have kept every so many steps, and a run is saved there, unless a
#: signal cannot wait. So a resumed run repeats the unbroken one's arithmetic.
CYCLE = 20
MAX_STEPS = 10**8
#: A run that remeshes begins with so many meshes, each of which resolves the initial data better.
FIRST_MESHES = 3


@dataclass(frozen=True)
class Time:
    """``[time]``."""

    end: float
    dt: float

    def __post_init__(self) -> None:
        checks.number("end", self.end, least=0)
        checks.number("dt", self.dt, above=0)
        if self.end > MAX_STEPS * self.dt:
            raise InputError(f"dt would give more than {MAX_STEPS:,} steps: raise it.")

    def after(self, t: float) -> float:
        """The next multiple of ``dt``, or the end. No step is much shorter than ``dt``."""
        following = math.floor(t / self.dt + 1.4) * self.dt
        return (
            self.end
            if following > self.end - 0.4 * self.dt
            else round(following, 14 - math.floor(math.log10(following)))
        )


@dataclass(frozen=True)
class Output:
    """``[output]``. Rows and frames are counted in steps."""

    row_every: int = 10
    frame_every: int = 50
    checkpoint_seconds: float = 30.0

    def __post_init__(self) -> None:
        checks.number("row_every", self.row_every, least=1, whole=True)
        checks.number("frame_every", self.frame_every, least=1, whole=True)
        checks.number("checkpoint_seconds", self.checkpoint_seconds, least=0)


@dataclass
class Record:
    """How far a run has come.

    Attributes:
        held_steps: Steps in which the mesh had to stay where it was.
        remeshes, failed_remeshes: How often the mesh was replaced, and how often MMG failed to.
        frames: The time of each frame.
        timings: Seconds spent, by part.
    """

    step: int = 0
    t: float = 0.0
    held_steps: int = 0
    remeshes: int = 0
    failed_remeshes: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    frames: list[float] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)


@contextmanager
def _signals() -> Iterator[list[int]]:
    """Note Ctrl-C, SIGTERM and SIGUSR1 in a list, in place of dying."""
    caught = [0]
    main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1] if main else []
    kept = [signal.signal(n, lambda number, _: caught.append(number)) for n in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, kept, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)


class Loop:
    """Runs a model, and keeps its results in a folder. ``settings`` go into each checkpoint."""

    def __init__(
        self, model: Model, span: Time, output: Output, folder: Path, settings: dict[str, Any]
    ) -> None:
        self.model, self.record = model, Record()
        self._span, self._output, self._folder, self._settings = span, output, folder, settings
        self._comm = model.mesh.comm

    @contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        began, timings = time.perf_counter(), self.record.timings
        yield
        timings[part] = timings.get(part, 0.0) + time.perf_counter() - began

    def start(self) -> None:
        """Begin at t = 0. Nothing is written yet. Collective."""
        with self._timed("start"):
            self.model.start()
            for _ in range(FIRST_MESHES if self.model.remesh_every else 0):
                self._go_on_with(self.model.remeshed())
                self.model.start()

    def _go_on_with(self, model: Model) -> None:
        if model is not self.model:
            self.model.close()
            self.model = model

    def restore(self, header: dict[str, Any]) -> None:
        """Go on from the folder's checkpoint, which has this header. Collective."""
        table = checkpoint.read_table(self._folder / CHECKPOINT, self.model.mesh, header)
        state = State(self.model)
        state.unpack(header["numbers"], table)
        state.restore()
        self.record = Record(**header["record"])

    def _write_history(self) -> None:
        on_root(self._comm, lambda: write_csv(self._folder / HISTORY, self.record.history))

    def _write(self, *, last: bool) -> None:
        record, output = self.record, self._output
        with self._timed("output"):
            due = last or record.step % output.row_every == 0
            if due and not any(row["t"] == record.t for row in record.history[-1:]):
                record.history.append({"t": record.t} | self.model.measure(record.t))
            if (last or record.step % output.frame_every == 0) and record.frames[-1:] != [record.t]:
                series.write_frame(self._folder, len(record.frames), self.model.fields())
                record.frames.append(record.t)
                on_root(self._comm, lambda: series.write_index(self._folder, record.frames))
                self._write_history()

    def _save(self) -> None:
        model, header = self.model, dict[str, Any]()
        with self._timed("output"):
            numbers, table = State(model).pack()
            header |= {
                "settings": self._settings,
                "record": asdict(self.record),
                "numbers": numbers,
            }
            if model.is_remeshed:
                x = model.mover.reference_coordinates if model.mover else None
                table = np.hstack([table, stored_mesh.columns(model.mesh, x, model.wall_tags)])
                header["mesh_dim"] = model.mesh.topology.dim
            checkpoint.write(self._folder / CHECKPOINT, model.mesh, header, table)
            self._write_history()
        self._saved = time.monotonic()

    def _model_for_step(self) -> Model:
        """The present one, or a remeshed copy if that is due."""
        model, record = self.model, self.record
        if record.step and model.remesh_every and record.step % model.remesh_every == 0:
            try:
                with self._timed("remesh"):
                    return model.remeshed()
            except SolveError as error:
                record.failed_remeshes += 1
                say(f"At t = {record.t:.6g} the run continues with its current mesh. {error}")
        return model

    def step(self) -> None:
        """Take one step. If it fails, save the state before it. Collective."""
        record, good = self.record, State(self.model)
        model, t = self._model_for_step(), self._span.after(record.t)
        try:
            with self._timed("mover"):
                moved = model.mover is None or model.mover.step(t - record.t)
            with self._timed("solver"):
                model.solve(record.t, t - record.t, afresh=record.step % CYCLE == 0)
        except SolveError as error:
            good.restore()
            self._write(last=True)
            self._save()
            raise SolveError(
                f"The step to t = {t:.6g} failed ({error}). The state at t = {record.t:.6g} is "
                f"saved in {self._folder}: {model.advice}. --resume accepts a new time.dt."
            ) from error
        record.step, record.t = record.step + 1, t
        record.held_steps += not moved
        record.remeshes += model is not self.model
        self._go_on_with(model)

    def run(self) -> None:
        """Step to the end. Collective."""
        record, end = self.record, self._span.end
        bar = Bar(record.t, end)
        try:
            with _signals() as caught:
                on_root(self._comm, lambda: series.keep_frames(self._folder, record.frames))
                self._write(last=record.step == 0)
                self._save()
                while record.t < end:
                    self.step()
                    self._write(last=record.t >= end)
                    bar.update(record.t, f"t = {record.t:.4g}")
                    waited = time.monotonic() - self._saved
                    number, waited = global_max(self._comm, [[max(caught), waited]], 0)
                    due = waited >= self._output.checkpoint_seconds and record.step % CYCLE == 0
                    if number or due or record.t >= end:
                        self._save()
                    if number and record.t < end:
                        raise Stopped(int(number))
        finally:
            bar.close()
