"""How a step is run and tried again. Prefect supplies another runner, which makes each step a task."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, TypeVarTuple

from destripe_core.agri.errors import BadGranule, NothingToDo
from destripe_core.methods import NotEnoughMemory

from ..logs import log
from ..machine.deadline import within
from ..settings.models import Retries
from ..text import describe
from .fetch import Archived

Arguments = TypeVarTuple("Arguments")
Value = TypeVar("Value")

# Verdicts on the file or the machine, and a wait that takes hours. Any other exception is a fault that may pass.
FINAL = (BadGranule, NothingToDo, NotEnoughMemory, Archived)


@dataclass
class Runner:
    """Runs steps in this process.

    Attributes:
        on_step: Told each step's name, for a progress display.
        flow_run: The id of the Prefect run that the steps belong to.
        campaign: The campaign that they belong to. Its steps yield the processor to all other work.
    """

    retries: Retries
    on_step: Callable[[str], None] = lambda _: None
    flow_run: str | None = None
    campaign: str | None = None

    def run(self, name: str, step: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        self.on_step(name)
        for delay in self.retries.delays:
            try:
                return step(*arguments)
            except FINAL:
                raise
            except Exception as error:
                log.warning("will retry", step=name, in_seconds=delay, error=describe(error))
                time.sleep(delay)
        return step(*arguments)

    def run_limited(self, name: str, step: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """For a step that waits on a store in this process, where no child can be killed."""
        return self.run(name, within, self.retries.store_seconds, f"the step {name!r}", partial(step, *arguments))

    def run_together(self, steps: Mapping[str, Callable[[], Value]], width: int) -> list[Value]:
        """The results in order. After a step has failed for good, no other is begun."""
        pool, failures = ThreadPoolExecutor(width), list[BaseException]()

        def run_unless_failed(name: str) -> Value:
            if failures:
                raise failures[0]
            try:
                return self.run(name, steps[name])
            except BaseException as error:
                failures.append(error)
                raise

        try:
            futures = [pool.submit(contextvars.copy_context().run, run_unless_failed, name) for name in steps]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)
