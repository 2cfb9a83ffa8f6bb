"""Improves the shapes of the cells of a mesh, and untangles it."""
