"""The settings of the paper's schedule."""

from dataclasses import dataclass

from tracemesh import checks


@dataclass(frozen=True, kw_only=True)
class PublishedSchedule:
    """The BDF2 integration of the mesh flow by Wang, Huang and Wei, for reproducing their paper.

    Its speed depends on the scale of the metric, the size of the domain and the number of cells.

    Args:
        tau: The time scale of the flow.
        epochs: The number of evaluations of the metric.
        duration: The artificial time per epoch.
        steps: The number of BDF steps per epoch, if none is rejected.
        least_step: The minimum step. A failure at this step is a stall.
        attempts: The maximum number of stages per epoch. Exceeding it is a stall.
        solver: ``"direct-secant"``, or PETSc's ``"qn"`` or ``"newtonls"``.
        balance: The balancing factors: ``"paper"``, or ``"huang"`` for ``det(M)^((gamma-1)/2)``,
            with which the speed does not depend on the metric's scale. By default ``"huang"`` for
            Huang's density and in the x-view, as in the authors' code.
        view: ``"xi"``, or ``"x"`` to move the physical vertices directly.

    Raises:
        InputError: If an argument is out of range.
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
