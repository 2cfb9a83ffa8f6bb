"""Whole programs, each on a uniform, a refined and a moved mesh: error against wall time."""
