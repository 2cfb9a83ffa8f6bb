"""The mover: what a user's script talks to."""
