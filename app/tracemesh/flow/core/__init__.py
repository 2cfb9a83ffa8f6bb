"""What both schedules share: the energy, its matrix and SNES, and the inverse map."""
