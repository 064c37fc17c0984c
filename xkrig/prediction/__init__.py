"""Kriging, cokriging, collocation and validation, and the dask graph that runs them."""
