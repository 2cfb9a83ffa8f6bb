"""The paper's schedule: a fixed number of epochs of the flow in artificial time."""
