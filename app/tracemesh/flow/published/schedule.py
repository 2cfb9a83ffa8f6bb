"""The settings of the paper's schedule."""

from dataclasses import dataclass

from tracemesh import checks


@dataclass(frozen=True, kw_only=True)
class PublishedSchedule:
    """The schedule of Wang, Huang and Wei. It is there to reproduce their paper.

    Its speed depends on the scale of the metric, the size of the domain and the cell count.

    Args:
        tau: The flow's time scale.
        epochs: How many times the metric is built.
        duration: Artificial time an epoch.
        steps: BDF steps an epoch, when none is rejected.
        least_step: A stage that fails at this step ends the run.
        attempts: So does an epoch that needs more stages than this.
        solver: ``"direct-secant"``, or PETSc's ``"qn"`` or ``"newtonls"``.
        balance: The balancing factors: ``"paper"``, or ``"huang"`` for ``det(M)^((gamma-1)/2)``,
            with which the speed does not depend on the metric's scale. By default ``"huang"``
            for Huang's density and in the x-view, as in the authors' code.
        view: ``"xi"``, or ``"x"`` to move the physical vertices directly.
    """

    tau: float = 0.004
    epochs: int = 20
    duration: float = 0.05
    steps: int = 4
    least_step: float = 2e-8
    attempts: int = 500
    solver: str = "direct-secant"
    balance: str | None = None
    view: str = "xi"

    def __post_init__(self) -> None:
        for name in ("tau", "duration", "least_step"):
            checks.number(name, getattr(self, name), above=0)
        for name in ("epochs", "steps", "attempts"):
            checks.number(name, getattr(self, name), least=1, most=1e6, whole=True)
        checks.choice("solver", self.solver, ["direct-secant", "qn", "newtonls"])
        checks.choice("balance", self.balance, [None, "paper", "huang"])
        checks.choice("view", self.view, ["xi", "x"])
