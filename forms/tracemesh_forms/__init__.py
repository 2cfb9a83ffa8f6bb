"""The mathematics of tracemesh, as UFL. Nothing here knows of DOLFINx, PETSc, MPI or files."""
