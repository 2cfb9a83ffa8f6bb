"""The distributed simplex mesh as arrays: volumes, averages, point location, boundaries."""
