"""Prescribed mesh motions, and a time loop, for the tests of the models."""

from dataclasses import replace

import numpy as np

from support import front
from tracemesh import HessianMetric, MeshMover
from tracemesh.models.adaptivity import Adaptivity


class Waving(Adaptivity):
    """A mover whose metric jumps about, whatever the solution does."""

    def follow(self, mesh, source, degree=None, **more):
        random = np.random.default_rng(0)
        return MeshMover(
            mesh, HessianMetric(lambda x: front(x + random.uniform(-0.3, 0.3))), **more
        )


class Swaying(Adaptivity):
    """A mover whose path is a given smooth function of time."""

    def follow(self, mesh, source, degree=None, **more):
        mover = MeshMover(mesh, HessianMetric(lambda x: x[0]), **more)
        home, steps = mover.reference_coordinates, []

        def step(dt):
            steps.append(dt)
            x = home + 0.06 * np.sin(4 * sum(steps)) * np.sin(2 * np.pi * home) * np.cos(
                home[:, ::-1]
            )
            path = mover._state.path.after_step(x, dt, is_stopping=False)
            mover._commit(replace(mover._state, path=path))

        mover.step = step
        return mover


def advance(model, steps, end):
    for n in range(steps):
        if model.mover:
            model.mover.step(end / steps)
        model.solve(n * end / steps, end / steps, afresh=False)
    return model.measure(end)
