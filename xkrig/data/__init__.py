"""Convert between xarray objects and plain arrays, with their coordinates, CRS and metadata; read and write files."""
