"""Pair binning, neighbour search and solvers on bare arrays: no xarray and no dask."""
