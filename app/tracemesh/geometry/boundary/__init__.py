"""Boundaries and interfaces: their features, their curved parts, and the constraints of both."""
