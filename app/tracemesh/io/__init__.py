"""Files and text: meshes, time series, checkpoints and expressions."""
