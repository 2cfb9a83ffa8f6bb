"""Does moving ever make an answer worse? The meshes, fields and problems that ask it."""
