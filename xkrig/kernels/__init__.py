"""Pair binning, neighbour search and solvers on bare arrays: no xarray and no dask.

To follow kriging in a moving neighbourhood, start at `moving`; with all samples, at `dense`. `compiling`, `packing`
and `lanes` hold the numba machinery. A name `variable_index` always gives each point's variable in cokriging, and a
slice is one set of values at the same points, such as one day of a record.
"""
