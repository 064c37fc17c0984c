"""Compute what writes a file, with a progress bar on any scheduler."""

import bisect
import contextlib
import sys
from typing import Any

import dask.array as da
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.diagnostics import ProgressBar
from dask.order import order

from xkrig.limits import active_client


class _InOrder(Callback):
    """Makes the local schedulers keep to the order that dask planned.

    They take the newest ready task first. All chunks of one branch are then held, before the first of another is made.
    """

    def _start_state(self, graph: Any, state: Any) -> None:
        self.ranks = order(graph)

    def _posttask(self, key: object, result: object, graph: Any, state: Any, worker: object) -> None:
        ready, fresh = state["ready"], []
        while ready and ready[-1] in state["dependents"][key]:
            fresh.append(ready.pop())
        for task in fresh:
            bisect.insort(ready, task, key=lambda own: -self.ranks[own])


def compute(pending: Delayed | da.Array, progress: bool) -> None:
    """Run the tasks. The bar goes to standard error."""
    if progress and (client := active_client()):
        from distributed import progress as show

        future = client.compute(pending)
        try:
            with contextlib.redirect_stdout(sys.stderr):
                show(future, notebook=False)
            future.result()
        finally:
            future.cancel()
    else:
        with _InOrder(), ProgressBar(out=sys.stderr) if progress else contextlib.nullcontext():
            pending.compute()
