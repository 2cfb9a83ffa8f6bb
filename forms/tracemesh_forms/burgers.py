"""Burgers' equation ``u_t + u (u_x + u_y) = Δu / Re`` on a moving mesh."""

import ufl
from ufl import as_vector, dot, grad, inner, tanh
from ufl.core.expr import Expr


def residual(u: Expr, rate: Expr, w: Expr, reynolds: Expr, v: Expr) -> ufl.Form:
    """ALE form. ``rate`` is the time derivative that follows the mesh, whose velocity is ``w``."""
    transport = dot(as_vector([u, u]) - w, grad(u))
    return ((rate + transport) * v + inner(grad(u), grad(v)) / reynolds) * ufl.dx


def front(x: Expr, t: Expr, reynolds: Expr) -> Expr:
    """The exact solution ``1 / (1 + exp(Re (x + y - t) / 2))``, in a form that cannot overflow."""
    return (1 - tanh(reynolds * (x[0] + x[1] - t) / 4)) / 2
