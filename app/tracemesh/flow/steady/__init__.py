"""The default schedule: epochs of one solve each, straight for the flow's steady state."""
