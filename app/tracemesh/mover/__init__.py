"""``MeshMover`` and its state."""
