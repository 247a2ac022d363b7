"""Letting a server of our own write down its last task runs before it is stopped.

Prefect records them from a queue in memory, one by one, and drops what is left there when it ends.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

from prefect import Task, get_client
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import SyncPrefectClient
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_LOGGING_TO_API_ENABLED, temporary_settings

from ..machine.deadline import check_deadline
from ..settings import Settings
from .circuit_breaker import best_effort


@contextmanager
def history_kept(settings: Settings) -> Iterator[None]:
    try:
        yield
    finally:
        best_effort("the last task runs", settings.retries.prefect_seconds, _wait_for_the_queue)


def _wait_for_the_queue() -> None:
    """The queue keeps its order, so once one more task run is on record, all the others are."""
    marker = Task(lambda: None, name="end of command", cache_policy=NO_CACHE, persist_result=False)
    with temporary_settings({PREFECT_LOGGING_TO_API_ENABLED: False}):  # Logs need a flow run, and it has none.
        run = marker(return_state=True).state_details.task_run_id
    assert run
    with get_client(sync_client=True) as client:
        while not _has_ended(client, run):
            check_deadline()
            time.sleep(0.1)
        client.delete_task_run(run)


def _has_ended(client: SyncPrefectClient, run: UUID) -> bool:
    with suppress(ObjectNotFound):
        state = client.read_task_run(run).state
        return bool(state and state.is_final())
    return False
