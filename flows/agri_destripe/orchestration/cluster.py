"""Running a campaign's tasks on Dask, without waiting for ever on a cluster that is gone."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from prefect import State, Task
from prefect_dask.task_runners import DaskTaskRunner

from ..campaign.plan import Stalled
from ..machine.deadline import within
from ..settings import Settings
from .session import secret_variables

# Every step of a granule has its own limit. One that takes this many of them is on a worker that has frozen.
_MOST_STEPS = 30


@contextmanager
def dask_workers(
    address: str, task: Task[..., Any], settings: Settings
) -> Iterator[tuple[Callable[[dict[str, Any]], State[Any]], int]]:
    """A function that runs the task to its end, and how many to keep going at once. `address` may be "local"."""
    workers, idle = settings.campaign.workers, settings.campaign.idle_seconds
    local = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    local["env"] = secret_variables(settings)
    with DaskTaskRunner(cluster_kwargs=local) if address == "local" else DaskTaskRunner(address=address) as runner:

        def threads() -> int:
            with suppress(OSError):
                return int(sum(within(min(idle, 30), "asking Dask", runner.client.nthreads).values()))
            return 0

        def submit(parameters: dict[str, Any]) -> State[Any]:
            future, began = runner.submit(task, parameters).wrapped_future, time.monotonic()
            manned = began
            while (now := time.monotonic()) < began + _MOST_STEPS * settings.retries.store_seconds:
                try:
                    state: State[Any] = future.result(timeout=min(idle / 2, 10))
                except TimeoutError:
                    if threads():
                        manned = now
                    elif now - manned > idle:
                        raise Stalled(f"the Dask cluster has had no worker for {idle:g} s") from None
                except CancelledError:
                    raise Stalled("the Dask scheduler is gone") from None
                else:
                    return state
            future.cancel()
            raise TimeoutError("the Dask worker never finished the granule")

        yield submit, max(workers, threads())
