"""A Rayleigh-Taylor step at the paper's size, beside assembling and factorising afresh."""

import statistics

from mpi4py import MPI  # noqa: F401

from common import model, rows, seconds

from tracemesh.models.loop import CYCLE

#: Long steps to t = 1 come first, so that the fluids are moving when the timing starts.
RUN_UP = [0.005] * 200


def main() -> None:
    """Print the table."""
    fluids, dt = model("rayleigh-taylor")
    fluids.start()
    t, moving, solving, fresh = 0.0, [], [], []
    for step, length in enumerate(RUN_UP + [dt] * 4 * CYCLE):
        afresh = step % CYCLE == 0
        if afresh and step >= len(RUN_UP):
            fresh.append(sum(seconds(solver.linear.set_up) for solver in fluids.solvers))
        moving.append(seconds(lambda h=length: fluids.mover.step(h)))
        solving.append(seconds(lambda t=t, h=length, a=afresh: fluids.solve(t, h, afresh=a)))
        t += length
    mover, solver = (statistics.mean(spent[-3 * CYCLE :]) for spent in (moving, solving))
    row = {"step (s)": mover + solver, "afresh (s)": statistics.median(fresh)}
    row |= {"ratio": row["step (s)"] / row["afresh (s)"], "mover's share": mover / (mover + solver)}
    print(rows([row]))


if __name__ == "__main__":
    main()
