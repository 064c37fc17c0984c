"""Labelled inputs as checked samples, targets and rasters."""
