"""Coordinate spaces, sites, distances, directions and their units. No xarray."""
