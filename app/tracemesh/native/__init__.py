"""Compiled code: the loops of ``loops.c``, and the UFL kernels that they run."""
