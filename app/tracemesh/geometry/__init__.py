"""The user's mesh and its simplex grid; frames, point location, and boundary constraints."""
