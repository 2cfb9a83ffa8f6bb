"""Two programs whose schemes the ALE form would break, and which therefore only remap."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.petsc import LinearProblem
from scipy.optimize import brentq

import tracemesh
from payoff.program import DIRECT, Program
from payoff.schemes import Scheme

#: Van Genuchten's α (1/cm), the saturated conductivity (cm/s) and the porosity of a sandy soil.
ALPHA, CONDUCTIVITY, POROSITY = 0.0335, 0.00922, 0.266
#: The depths of water on the two sides of the dam, with unit gravity.
DEEP, SHALLOW = 1.0, 0.25


def _saturation(head: Any) -> Any:
    return (1 + (ALPHA * head) ** 2) ** -0.5


class Richards(Scheme):
    """Infiltration into dry soil, with a lumped mass. ``u`` is the saturation."""

    def _set_up(self, mesh: dolfinx.mesh.Mesh, trial: Any, test: Any) -> None:
        self._head = head = self._guess
        self._weights = dolfinx.fem.Constant(mesh, np.zeros(3))
        saturation, (x, y) = _saturation(head), ufl.SpatialCoordinate(mesh)
        conductivity = CONDUCTIVITY * saturation**0.5 * (1 - (1 - saturation**2) ** 0.5) ** 2
        rate = ufl.dot(self._weights, ufl.as_vector([saturation, self.old, self.older]))
        flux = conductivity * (ufl.grad(head) + ufl.as_vector([0, 1]))
        rain = 1e-4 * (1 - ufl.tanh((x - 15) / 2)) * ufl.conditional(y > 59.999, 1, 0)
        F = POROSITY * rate * test * ufl.dx(scheme="vertex", degree=1)
        F += ufl.dot(flux, ufl.grad(test)) * ufl.dx(degree=3) - rain * test * ufl.ds(degree=6)
        self._newton = LinearProblem(
            ufl.derivative(F, head), -F, petsc_options_prefix="soil_", petsc_options=DIRECT
        )

    def step(self, dt: float) -> None:
        """Go on by ``dt``."""
        u, old, older, head = (f.x.array for f in (self.u, self.old, self.older, self._head))
        is_bdf2 = self._program.order == 2 and self.last_dt
        self._weights.value = np.array([1.5, -2, 0.5] if is_bdf2 else [1, -1, 0]) / dt
        older[:], old[:], self.last_dt = old, u, dt
        if self.mover:
            self._move(dt, [self.old, self.older][: self._program.order])
        head[:] = -np.sqrt(old**-2 - 1) / ALPHA
        for _ in range(100):
            change = self._newton.solve().x.array / head
            head *= 1 + np.clip(change, -0.5, 0.5)
            if self.u.function_space.mesh.comm.allreduce(abs(change).max(initial=0), max) < 1e-7:
                u[:] = _saturation(head)
                return
        raise RuntimeError("Newton's method has failed.")


class ShallowWater(Scheme):
    """Finite volumes with Rusanov's flux, in as many substeps as the smallest cell needs."""

    degree = 0

    def _set_up(self, mesh: dolfinx.mesh.Mesh, trial: Any, test: Any) -> None:
        u, n = self.u, ufl.FacetNormal(mesh)
        depth, discharge = u[0], ufl.as_vector([u[1], u[2]])
        pressure = ufl.as_vector([0, *(depth**2 / 2 * n)])
        normal_velocity = ufl.dot(discharge, n) / depth
        flux, speed = normal_velocity * u + pressure, abs(normal_velocity) + ufl.sqrt(depth)
        fastest = ufl.max_value(speed("+"), speed("-"))
        rusanov = (ufl.jump(flux) + fastest * ufl.jump(u)) / 2
        outflow = ufl.dot(rusanov, ufl.jump(test)) * ufl.dS + ufl.dot(pressure, test) * ufl.ds
        self._outflow = dolfinx.fem.form(outflow)
        self._volumes = dolfinx.fem.form(sum(test) * ufl.dx)
        self._perimeters = dolfinx.fem.form(2 * ufl.avg(sum(test)) * ufl.dS + sum(test) * ufl.ds)

    def _assembled(self, form: Any) -> np.ndarray:
        vector = dolfinx.fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def step(self, dt: float) -> None:
        """Go on by ``dt``."""
        if self.mover:
            self._move(dt, [self.u])
        u, comm = self.u.x.array, self.u.function_space.mesh.comm
        volumes, perimeters = self._assembled(self._volumes), self._assembled(self._perimeters)
        stable = comm.allreduce((volumes / perimeters).min(initial=np.inf), min) / DEEP**0.5
        count = int(np.ceil(dt / stable))
        for _ in range(count):
            start = u.copy()
            for _ in range(self._program.order):
                u -= dt / count * self._assembled(self._outflow) / volumes
            if self._program.order == 2:  # Heun's method
                u[:] = (u + start) / 2
        self.t.value += dt


def _stoker(x: np.ndarray, t: float) -> np.ndarray:
    """The depth after a dam at x = 1/2 has broken."""

    def velocity_behind_bore(depth: float) -> float:
        return (depth - SHALLOW) * ((depth + SHALLOW) / (2 * depth * SHALLOW)) ** 0.5

    middle = brentq(lambda h: 2 * (DEEP**0.5 - h**0.5) - velocity_behind_bore(h), SHALLOW, DEEP)
    bore_speed = middle * velocity_behind_bore(middle) / (middle - SHALLOW)
    speed = (x[0] - 0.5) / t
    fan = np.clip(np.maximum(2 * DEEP**0.5 - speed, 0) ** 2 / 9, middle, DEEP)
    return np.where(speed < bore_speed, fan, SHALLOW)


def _dam(x: Any, t: Any) -> Any:
    depth = SHALLOW + (DEEP - SHALLOW) * (1 - ufl.tanh((x[0] - 0.5) / 0.002)) / 2
    return ufl.as_vector([depth, 0 * x[0], 0 * x[0]])


RICHARDS = Program(
    solution=lambda x, t: _saturation(-1000) + 1e-300 * x[0],
    terms=lambda u, v, w: 0,
    end=15000,
    steps=60,
    size=24,
    corners=((0, 0), (60, 60)),
    reference=120,
    samples=1,
    own_scheme=Richards,
)
DAM_BREAK = Program(
    solution=_dam,
    terms=lambda u, v, w: 0,
    end=0.35,
    steps=140,
    size=32,
    profile=_stoker,
    components=3,
    is_explicit=True,
    metric=lambda u: tracemesh.HessianMetric(u[0]).limited(size_ratio=4),
    own_scheme=ShallowWater,
)
