"""The default schedule: one short solve per epoch, directly toward the flow's steady state."""
