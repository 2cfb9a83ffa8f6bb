"""Metrics: what size and shape the cells should have, and where."""
