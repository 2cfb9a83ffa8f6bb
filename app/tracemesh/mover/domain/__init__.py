"""A domain whose sides move: its shape, and how the inside of the mesh follows."""
