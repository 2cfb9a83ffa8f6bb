"""The mesh energy in ``core``, and the two schedules that minimise it."""
