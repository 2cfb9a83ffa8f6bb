"""Boundaries and interfaces: their features, their curved walls, and the constraints of both."""
