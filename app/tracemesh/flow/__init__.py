"""The mesh energy, and the schedules that lower it."""
