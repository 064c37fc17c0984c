"""Run the dask tasks that write a file, with a progress bar on any scheduler."""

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

    By default they run the newest ready task first. All the chunks of one branch of the graph are then held in memory
    before the first chunk of another branch is made.
    """

    def _start_state(self, graph: Any, state: Any) -> None:
        """Record the rank of each task in dask's planned order."""
        self.ranks = order(graph)

    def _posttask(self, key: object, result: object, graph: Any, state: Any, worker: object) -> None:
        """Move the tasks that have just become ready to their planned place in the queue."""
        ready = state["ready"]
        newly_ready = []
        while ready and ready[-1] in state["dependents"][key]:
            newly_ready.append(ready.pop())
        for task in newly_ready:
            bisect.insort(ready, task, key=lambda ready_task: -self.ranks[ready_task])


def compute(pending: Delayed | da.Array, progress: bool) -> None:
    """Compute a dask collection for its side effects. With `progress`, a bar is shown on standard error."""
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
