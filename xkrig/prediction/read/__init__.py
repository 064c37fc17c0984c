"""Reading: the arguments of a call become jobs. Neither `train` nor `apply` reads a name or a raster."""
