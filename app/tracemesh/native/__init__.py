"""Compiled code: a C file and a Python module for each loop, and the UFL kernels that they run."""
