"""Interpret CF metadata: coordinates, grid mappings, times, missing values and discrete sampling geometries."""
