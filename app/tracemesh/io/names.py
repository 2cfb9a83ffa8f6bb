"""The files in a run's folder."""

CASE, SUMMARY, MESH = "settings.toml", "summary.json", "mesh.vtu"
FIRST_MESH = "mesh_before.vtu"
CHECKPOINT, HISTORY, SERIES, FRAMES = "checkpoint.bin", "history.csv", "series.pvd", "frames"
MESH_PICTURE, HISTORY_PICTURE = "mesh.png", "history.png"
SNAPSHOTS, MOVIE = "snapshots.png", "movie.gif"
FILES = [CASE, SUMMARY, MESH, FIRST_MESH, CHECKPOINT, HISTORY, SERIES]
FILES += [MESH_PICTURE, HISTORY_PICTURE, SNAPSHOTS, MOVIE]
