"""Compute what writes a file, with a progress bar on any scheduler."""

import contextlib
import sys

import dask.array as da
from dask.delayed import Delayed
from dask.diagnostics import ProgressBar


def compute(pending: Delayed | da.Array, progress: bool) -> None:
    """Run the tasks. The bar goes to standard error."""
    distributed, client = sys.modules.get("distributed"), None
    with contextlib.suppress(ValueError):
        client = distributed and distributed.default_client()
    if client and distributed and progress:
        future = client.compute(pending)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                distributed.progress(future, notebook=False)
            future.result()
        finally:
            future.cancel()
    else:
        with ProgressBar(out=sys.stderr) if progress else contextlib.nullcontext():
            pending.compute()
