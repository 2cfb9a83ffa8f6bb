"""Extends a boundary displacement to the interior, by Newton's method in the physical vertices."""
