"""Carries finite element functions from a mesh to the same mesh after it has moved."""
