"""These fail when Prefect changes what we use of it beyond its documented interface."""

import asyncio

from tests.support import eventually


def test_a_state_gives_its_result_inside_an_event_loop_too():
    from prefect.states import Completed, Failed

    from agri_destripe.orchestration.internals import data_of

    async def inside():
        return data_of(Completed(data=7)), data_of(Failed(data=error))

    error = ValueError("why")
    assert asyncio.run(inside()) == (7, error)


def test_flushing_ends_the_workers_and_loses_no_event(api):
    from prefect.events import emit_event
    from prefect.events.worker import EventsWorker

    from agri_destripe.orchestration.internals import flush_logs_and_events

    event = emit_event("flushed", {"prefect.resource.id": "flushed"})
    worker = EventsWorker.instance()
    flush_logs_and_events(30)
    assert EventsWorker.instance() is not worker
    wanted = {"filter": {"id": {"id": [str(event.id)]}}}
    assert eventually(lambda: api.post("/events/filter", json=wanted).json()["events"])
