"""Two fluids in a box: Cahn-Hilliard, then Navier-Stokes, by BDF2 on a moving mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh import checks
from tracemesh.arrays import Mask, Reals
from tracemesh.errors import InputError, SolveError
from tracemesh.geometry.mesh.nodes import Nodes
from tracemesh.io import expression
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.models.base import Integrals, Model, dimension, mesh_velocity
from tracemesh.models.chord import Chord
from tracemesh.models.contour import measure_contour
from tracemesh.parallel import global_any, global_max, global_min
from tracemesh_forms import phase_field as forms


@dataclass(frozen=True)
class Fluids:
    """``[fluids]``. Of each pair, the first fluid (φ = -1) is where ``interface`` is negative."""

    interface: str
    density: tuple[float, ...]
    viscosity: tuple[float, ...]
    epsilon: float
    mobility: float
    gravity: float = 1.0
    surface_tension: float = 0.0
    sides: str = "slip"
    measures: str = "tips"
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        expression.parse(self.interface)
        for name in ("density", "viscosity"):
            if len(getattr(self, name)) != 2:
                raise InputError(f"{name} must be a list of two numbers, one for each fluid.")
            checks.number(name, min(getattr(self, name)), above=0)
        for name in ("epsilon", "mobility", "tolerance"):
            checks.number(name, getattr(self, name), above=0)
        checks.number("surface_tension", self.surface_tension, least=0)
        checks.choice("sides", self.sides, ["slip", "no-slip"])
        checks.choice("measures", self.measures, ["tips", "bubble"])

    def profile(self, x: Reals) -> Reals:
        """φ at t = 0."""
        return np.tanh(expression.parse(self.interface)(x) / (2**0.5 * self.epsilon))


class _Levels:
    """A function with its last value, and its BDF2 time derivative."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.now, self.before, self._known = (dolfinx.fem.Function(space) for _ in range(3))
        self._weight = dolfinx.fem.Constant(space.mesh, 1.0)
        self.rate = self._weight * (self.now - self._known)

    def advance(self, dt: float, ratio: float) -> None:
        """Begin a step ``ratio`` times as long as the last, from the extrapolated value."""
        now, change = self.now.x.array, self.now.x.array - self.before.x.array
        self._weight.value = (1 + 2 * ratio) / (1 + ratio) / dt
        self._known.x.array[:] = now + ratio**2 / (1 + 2 * ratio) * change
        self.before.x.array[:] = now
        now += ratio * change


def _walls(space: dolfinx.fem.FunctionSpace, sides: str) -> list[dolfinx.fem.DirichletBC]:
    """No slip at top and bottom. The pressure's constant is held at one corner."""
    mesh = space.mesh
    points = Nodes(mesh).points()
    low, high = global_min(mesh.comm, points, 0), global_max(mesh.comm, points, 0)

    def at(x: Reals, axis: int, place: Reals) -> Mask:
        return abs(x[axis] - place[axis]) <= 1e-12 * (high - low).max()

    def held(part: dolfinx.fem.FunctionSpace, dim: int, where: Callable) -> dolfinx.fem.DirichletBC:
        mesh.topology.create_connectivity(dim, 2)
        entities = dolfinx.mesh.locate_entities(mesh, dim, where)
        return dolfinx.fem.dirichletbc(
            0.0, dolfinx.fem.locate_dofs_topological(part, dim, entities), part
        )

    conditions = [held(space.sub(1), 0, lambda x: at(x, 0, low) & at(x, 1, low))]
    for component, axis in [(0, 0), (0, 1), (1, 1)] + [(1, 0)] * (sides == "no-slip"):
        for place in (low, high):
            part = space.sub(0).sub(component)
            conditions.append(held(part, 1, lambda x, a=axis, p=place: at(x, a, p)))
    return conditions


class TwoPhase(Model):
    """P2 for φ, μ and u, and P1 for p.

    Args:
        sources: Terms for the right sides of the φ and the momentum equation.
    """

    advice = "lower time.dt, or raise mesh.n, fluids.epsilon or fluids.mobility"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        fluids: Fluids,
        adaptivity: Adaptivity,
        sources: tuple[Expr, Expr] | None = None,
    ) -> None:
        self.mesh, self._fluids, self._adaptivity = mesh, fluids, adaptivity
        pair = basix.ufl.element("P", "triangle", 2, shape=(2,))
        mixed = basix.ufl.mixed_element([pair, basix.ufl.element("P", "triangle", 1)])
        phase_space, flow_space = (dolfinx.fem.functionspace(mesh, e) for e in (pair, mixed))
        self.phase, self.flow = _Levels(phase_space), _Levels(flow_space)
        self.phi = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)), name="phi")
        self._shape = dolfinx.fem.Function(self.phi.function_space)
        # For each dof of phi: the dofs of φ and μ, and of the velocity's components.
        self.phase_dofs, self.flow_dofs = (np.zeros((len(self.phi.x.array), 2), "i") for _ in "ab")
        for i in range(2):
            cells = self.phi.function_space.dofmap.list
            self.phase_dofs[cells, i] = phase_space.sub(i).dofmap.list
            self.flow_dofs[cells, i] = flow_space.sub(0).sub(i).dofmap.list
        # φ is quadratic, but the paper adapts to its Hessian, and so do the validated runs.
        self.mover = adaptivity.follow(mesh, self.phi, degree=1, velocity_order=2)
        self.functions = [
            self.phi,
            self.phase.now,
            self.phase.before,
            self.flow.now,
            self.flow.before,
        ]
        self.unknowns = dimension(phase_space) + dimension(flow_space)
        self.numbers = {"last_dt": 0.0, "mass": 0.0, "mass_correction": 0.0}

        densities, viscosities, epsilon, mobility, gravity, sigma = (
            dolfinx.fem.Constant(mesh, np.array(getattr(fluids, name), float))
            for name in (
                "density",
                "viscosity",
                "epsilon",
                "mobility",
                "gravity",
                "surface_tension",
            )
        )
        (phi, mu), (u, p) = self.phase.now, ufl.split(self.flow.now)
        w, rho, dx = mesh_velocity(mesh, self.mover), forms.mixture(phi, densities), forms.dx
        force = rho * ufl.as_vector([0, -gravity]) + forms.capillary_force(phi, mu, epsilon, sigma)
        phase_source, flow_source = sources or (0, ufl.zero(2))
        phase_form = forms.cahn_hilliard(
            phi,
            mu,
            self.phase.rate[0] - phase_source,
            u,
            w,
            epsilon,
            mobility,
            ufl.TestFunction(phase_space),
        )
        flow_form = forms.navier_stokes(
            u,
            p,
            ufl.as_vector([self.flow.rate[0], self.flow.rate[1]]),
            w,
            rho,
            forms.mixture(phi, viscosities),
            force + flow_source,
            ufl.TestFunctions(flow_space),
        )
        self.solvers = [
            Chord(phase_form, self.phase.now, [], self.phase_dofs[:, 0].copy()),
            Chord(
                flow_form, self.flow.now, _walls(flow_space, fluids.sides), self.flow_dofs.ravel()
            ),
        ]
        self._masses = Integrals(mesh, phi=self.phi * dx, shape=self._shape * dx)
        self._means = Integrals(mesh, p=p * dx, area=1 * dx(mesh))
        self._energies = Integrals(
            mesh,
            mass=phi * dx,
            kinetic_energy=rho * u**2 / 2 * dx,
            potential_energy=rho * gravity * ufl.SpatialCoordinate(mesh)[1] * dx,
            mixing_energy=forms.mixing_energy(phi, epsilon),
        )
        # Errors in a fluid at rest are measured against a speed that its forces could give it.
        size = np.sqrt(self._means()["area"])
        pull = abs(fluids.gravity) * size + fluids.surface_tension / max(fluids.density) / size
        self._least_speed = 1e-3 * np.sqrt(pull)

    def start(self) -> None:
        profile = self._fluids.profile
        self.phi.interpolate(profile)
        if global_any(self.mesh.comm, np.isnan(self.phi.x.array)):
            raise InputError("fluids.interface is NaN somewhere: make it finite in the whole box.")
        if self.mover:
            self.mover.move(initial={self.phi: profile}, **self._adaptivity.stopping)
        self.phase.now.x.array[self.phase_dofs[:, 0]] = self.phi.x.array
        self.numbers["mass"] = self._masses()["phi"]

    def close(self) -> None:
        super().close()
        for solver in self.solvers:
            solver.close()

    def keep_mass(self) -> None:
        """Shift the interface by what the advective form has lost; pure fluid stays as it is."""
        phi = self.phi.x.array
        phi[:] = self.phase.now.x.array[self.phase_dofs[:, 0]]
        self._shape.x.array[:] = np.maximum(1 - phi**2, 0) ** 2 + 1e-12
        masses = self._masses()
        lost = self.numbers["mass"] - masses["phi"]
        phi += lost / masses["shape"] * self._shape.x.array
        self.phase.now.x.array[self.phase_dofs[:, 0]] = phi
        self.numbers["mass_correction"] += lost

    def solve(self, t: float, dt: float, *, afresh: bool) -> None:
        last, tolerance = self.numbers["last_dt"], self._fluids.tolerance
        ratio = dt / last if last else 0.0  # 0 gives the first step as BDF1
        for levels, solver in zip((self.phase, self.flow), self.solvers, strict=True):
            levels.advance(dt, ratio)
            solver.stale |= afresh
        self.solvers[0].solve(10 * tolerance)  # the interface is thin, so φ may err more than u
        self.keep_mass()
        if global_max(self.mesh.comm, abs(self.phi.x.array)) > 3:
            raise SolveError("φ has left the range from -1 to 1 far behind")
        speed = global_max(self.mesh.comm, abs(self.flow.now.x.array[self.flow_dofs]))
        self.solvers[1].solve(tolerance * max(speed, self._least_speed))
        self.numbers["last_dt"] = dt

    def measure(self, t: float) -> dict[str, float]:
        contour = measure_contour(self.phi, self.flow.now.x.array[self.flow_dofs[:, 1]])
        row = {"spike_y": contour["low"], "bubble_y": contour["high"]}
        if self._fluids.measures == "bubble":
            row = {
                "circularity": 2 * (np.pi * contour["area"]) ** 0.5 / (contour["length"] or np.nan),
                "centre_y": contour["centre"],
                "rise_velocity": contour["carried"],
                "bubble_area": contour["area"],
            }
        return row | self._energies() | {"mass_correction": self.numbers["mass_correction"]}

    def fields(self) -> list[dolfinx.fem.Function]:
        mu, p = (dolfinx.fem.Function(self.phi.function_space, name=name) for name in ("mu", "p"))
        mu.x.array[:] = self.phase.now.x.array[self.phase_dofs[:, 1]]
        p.interpolate(self.flow.now.sub(1))
        means = self._means()
        p.x.array[:] -= means["p"] / means["area"]
        u = dolfinx.fem.Function(self.phase.now.function_space, name="u")
        u.x.array[self.phase_dofs] = self.flow.now.x.array[self.flow_dofs]
        return [self.phi, mu, u, p]
