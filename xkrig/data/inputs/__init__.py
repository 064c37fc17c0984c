"""Read and check xarray inputs: samples, targets, rasters and regions."""
