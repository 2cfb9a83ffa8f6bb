"""The seam between the user's DOLFINx mesh and the simplex grid that the solver works on.

Nothing outside this folder reads ``mesh.geometry``.
"""
