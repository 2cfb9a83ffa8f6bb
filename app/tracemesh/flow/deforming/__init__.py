"""Moves the inside of a mesh after its boundary, by Newton's method in the physical vertices."""
