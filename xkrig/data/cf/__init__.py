"""What labels mean: coordinates, grid mappings, missing values and layouts of stations."""
