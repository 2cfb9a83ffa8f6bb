"""Two fluids: Cahn-Hilliard, then Navier-Stokes, by BDF2 on moving triangles or tetrahedra."""

from typing import Self

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from tracemesh.arrays import Indices
from tracemesh.errors import InputError, SolveError
from tracemesh.models import walls
from tracemesh.models.adaptivity import Adaptivity
from tracemesh.models.base import Integrals, Model, dimension, mesh_velocity
from tracemesh.models.chord import Chord
from tracemesh.models.contour import measure_contour
from tracemesh.models.fluids import Fluids
from tracemesh.models.linear import FlowSolver, PhaseSolver
from tracemesh.parallel import global_any, global_max
from tracemesh.transfer.between import carry
from tracemesh_forms import phase_field as forms


class _Levels:
    """A function with its last value, and its BDF2 time derivative, ``weight · (now - known)``."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.now, self.before, self.known = (dolfinx.fem.Function(space) for _ in range(3))
        self.weight = dolfinx.fem.Constant(space.mesh, 1.0)
        self.rate = self.weight * (self.now - self.known)

    def advance(self, dt: float, ratio: float) -> None:
        """Begin a step ``ratio`` times as long as the last, from the extrapolated value."""
        now, change = self.now.x.array, self.now.x.array - self.before.x.array
        self.weight.value = (1 + 2 * ratio) / (1 + ratio) / dt
        self.known.x.array[:] = now + ratio**2 / (1 + 2 * ratio) * change
        self.before.x.array[:] = now
        now += ratio * change


def _dofs_in(space: dolfinx.fem.FunctionSpace, *parts: dolfinx.fem.FunctionSpace) -> Indices:
    """For each dof of a scalar space, those of some subspaces that have the same element."""
    index_map = space.dofmap.index_map
    dofs = np.zeros((index_map.size_local + index_map.num_ghosts, len(parts)), np.int32)
    dofs[space.dofmap.list] = np.stack([part.dofmap.list for part in parts], axis=-1)
    return dofs


class TwoPhase(Model):
    """P2 for φ, μ and u, and P1 for p. Gravity acts along the last axis.

    Args:
        sources: Terms for the right sides of the φ and the momentum equation.
        wall_tags: The condition on each boundary facet. By default the mesh is a box.
        is_remeshed: Whether MMG has made the mesh, which is then adapted already.

    Attributes:
        phase_dofs, flow_dofs: For each dof of ``phi``, those of φ and μ, and of u's components.
    """

    advice = "lower time.dt, refine the mesh, or raise fluids.epsilon or fluids.mobility"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        fluids: Fluids,
        adaptivity: Adaptivity,
        sources: tuple[Expr, Expr] | None = None,
        *,
        wall_tags: dolfinx.mesh.MeshTags | None = None,
        is_remeshed: bool = False,
    ) -> None:
        self.mesh, self._fluids, self._adaptivity = mesh, fluids, adaptivity
        self.wall_tags = wall_tags or walls.of_box(mesh, fluids.sides, {})
        self.remesh_every, self.is_remeshed = adaptivity.remesh.every or 0, is_remeshed
        cell, d = mesh.basix_cell(), mesh.topology.dim
        vector = basix.ufl.element("P", cell, 2, shape=(d,))
        mixed = basix.ufl.mixed_element([vector, basix.ufl.element("P", cell, 1)])
        scalars, vectors, phase_space, flow_space = (
            dolfinx.fem.functionspace(mesh, e) for e in (("P", 2), vector, ("P", 2, (2,)), mixed)
        )
        self.phase, self.flow = _Levels(phase_space), _Levels(flow_space)
        self.phi, self._shape = (dolfinx.fem.Function(scalars, name="phi") for _ in range(2))
        self.velocity = dolfinx.fem.Function(vectors, name="u")
        self.phase_dofs = _dofs_in(scalars, *map(phase_space.sub, range(2)))
        self.flow_dofs = _dofs_in(scalars, *map(flow_space.sub(0).sub, range(d)))
        self._velocity_dofs = _dofs_in(scalars, *map(vectors.sub, range(d)))
        self.functions = [self.phi, self.phase.now, self.phase.before]
        self.functions += [self.flow.now, self.flow.before]
        self.unknowns = dimension(phase_space) + dimension(flow_space)
        self.numbers = {"last_dt": 0.0, "mass": 0.0, "mass_correction": 0.0}

        # A mesh that only moves follows the Hessian of φ, as in the paper, though φ is quadratic.
        # A remesher would leave the bulk too coarse for the flow, so it sees the velocity too.
        self._followed = ufl.as_vector([self.phi, *self.velocity])
        source, degree = (self._followed, None) if self.remesh_every else (self.phi, 1)
        self.mover = adaptivity.follow(
            mesh, source, degree, velocity_order=2, facet_tags=self.wall_tags
        )
        self._given = forms.Properties._make(
            dolfinx.fem.Constant(mesh, np.array(getattr(fluids, name), float))
            for name in forms.Properties._fields
        )
        w, (phase_source, flow_source) = (
            mesh_velocity(mesh, self.mover),
            sources or (0, ufl.zero(d)),
        )
        phase_rate = self.phase.rate[0] - phase_source
        self.solvers = [
            self._phase_solver(phase_rate, w),
            self._flow_solver(phase_rate, w, flow_source),
        ]

        phi, u, dx = self.phase.now[0], ufl.split(self.flow.now)[0], forms.dx
        rho, height = forms.mixture(phi, self._given.density), ufl.SpatialCoordinate(mesh)[d - 1]
        self._masses = Integrals(mesh, phi=self.phi * dx, shape=self._shape * dx)
        self._pressure = dolfinx.fem.Function(scalars, name="p")
        self._means = Integrals(mesh, p=self._pressure * dx, volume=1 * dx(mesh))
        self._energies = Integrals(
            mesh,
            mass=phi * dx,
            kinetic_energy=rho * u**2 / 2 * dx,
            potential_energy=rho * self._given.gravity * height * dx,
            mixing_energy=forms.mixing_energy(phi, self._given.epsilon),
        )
        # Errors in a fluid at rest are measured against a speed that its forces could give it.
        size = self._means()["volume"] ** (1 / d)
        pull = abs(fluids.gravity) * size + fluids.surface_tension / max(fluids.density) / size
        self._least_speed = 1e-3 * np.sqrt(pull)

    def _phase_solver(self, rate: Expr, w: Expr) -> Chord:
        unknown, u = self.phase.now, ufl.split(self.flow.now)[0]
        tests = ufl.TestFunction(unknown.function_space)
        tests = forms.combined_tests(tests, self.phase.weight, self._given)
        residual = forms.cahn_hilliard(unknown[0], unknown[1], rate, u, w, self._given, tests)
        linear = PhaseSolver(ufl.derivative(residual, unknown), [], self._adaptivity.petsc)
        return Chord(residual, unknown, linear, [], self.phase_dofs[:, 0].copy())

    def _flow_solver(self, phase_rate: Expr, w: Expr, source: Expr) -> Chord:
        unknown, space, given = self.flow.now, self.flow.now.function_space, self._given
        (phi, mu), (u, p), tests = self.phase.now, ufl.split(unknown), ufl.TestFunctions(space)
        rate = ufl.as_vector([*self.flow.rate][:-1])
        residual = forms.inertia(u, rate, w, phi, phase_rate, mu, given, tests[0])
        residual += forms.stokes(u, p, phi, mu, source, given, tests)
        bulk = forms.bulk_viscosity(ufl.split(self.flow.known)[0], phi, given)
        residual += bulk * ufl.div(u) * ufl.div(tests[0]) * forms.dx
        held, slipping = walls.conditions(space.sub(0), self.wall_tags)
        if slipping is not None:
            ds = ufl.ds(1, domain=self.mesh, subdomain_data=slipping)
            residual += forms.slip(u, p, phi, self.flow.weight, given, tests, ds)
        held.append(walls.at_one_vertex(space.sub(1)))

        pressures = dolfinx.fem.functionspace(self.mesh, ("P", 1))
        pair = ufl.TrialFunction(pressures), ufl.TestFunction(pressures)
        laplacian, mass = forms.schur_parts(*pair, phi, self.flow.weight, bulk, given)
        schur = laplacian, mass, [walls.at_one_vertex(pressures)]
        dofs = self.flow_dofs, _dofs_in(pressures, space.sub(1))[:, 0]
        jacobian = ufl.derivative(residual, unknown)
        linear = FlowSolver(jacobian, held, self._adaptivity.petsc, dofs, schur)
        return Chord(residual, unknown, linear, held, self.flow_dofs.ravel())

    def start(self) -> None:
        profile = self._fluids.profile
        self.phi.interpolate(profile)
        if global_any(self.mesh.comm, np.isnan(self.phi.x.array)):
            raise InputError("fluids.interface is NaN somewhere: make it finite on the whole mesh.")
        if self.mover and not self.is_remeshed:
            self.mover.move(initial={self.phi: profile}, **self._adaptivity.stopping)
        self.phase.now.x.array[self.phase_dofs[:, 0]] = self.phi.x.array
        self.numbers.update(mass=self._masses()["phi"], mass_correction=0.0)

    def refresh(self) -> None:
        self.velocity.x.array[self._velocity_dofs] = self.flow.now.x.array[self.flow_dofs]

    def remeshed(self) -> Self:
        data = self._adaptivity.new_mesh(self.mesh, self.mover, self._followed, self.wall_tags)
        settings = self._fluids, self._adaptivity
        new = type(self)(data.mesh, *settings, wall_tags=data.facet_tags, is_remeshed=True)
        carry(dict(zip(new.functions[1:], self.functions[1:], strict=True)))
        new.numbers = dict(self.numbers)
        new.keep_mass()
        new.refresh()
        return new

    def close(self) -> None:
        super().close()
        for solver in self.solvers:
            solver.linear.close()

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
            raise SolveError("φ is far outside the range from -1 to 1")
        speed = global_max(self.mesh.comm, abs(self.flow.now.x.array[self.flow_dofs]))
        self.solvers[1].solve(tolerance * max(speed, self._least_speed))
        self.numbers["last_dt"] = dt
        self.refresh()

    def measure(self, t: float) -> dict[str, float]:
        contour = measure_contour(self.phi, self.flow.now.x.array[self.flow_dofs[:, -1]])
        d, size, surface = self.mesh.topology.dim, contour["area"], contour["length"] or np.nan
        axis, roundness, extent = (
            ("y", "circularity", "area") if d == 2 else ("z", "sphericity", "volume")
        )
        row = {f"spike_{axis}": contour["low"], f"bubble_{axis}": contour["high"]}
        if self._fluids.measures == "bubble":
            unit_ball = np.pi if d == 2 else 4 * np.pi / 3
            row = {
                roundness: d * unit_ball ** (1 / d) * size ** (1 - 1 / d) / surface,
                f"centre_{axis}": contour["centre"],
                "rise_velocity": contour["carried"],
                f"bubble_{extent}": size,
            }
        return row | self._energies() | {"mass_correction": self.numbers["mass_correction"]}

    def fields(self) -> list[dolfinx.fem.Function]:
        mu, p = dolfinx.fem.Function(self.phi.function_space, name="mu"), self._pressure
        mu.x.array[:] = self.phase.now.x.array[self.phase_dofs[:, 1]]
        p.interpolate(self.flow.now.sub(1))
        p.x.array[:] += float(forms.capillarity(self._given)) * mu.x.array * self.phi.x.array
        means = self._means()
        p.x.array[:] -= means["p"] / means["volume"]
        return [self.phi, mu, self.velocity, p]
