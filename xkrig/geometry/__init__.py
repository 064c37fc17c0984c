"""Places, distances, directions and their units. No xarray."""
