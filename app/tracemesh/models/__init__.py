"""Solvers on a moving mesh, and the time loop that they share."""
