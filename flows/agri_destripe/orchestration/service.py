"""The watcher with all that runs beside it, as `agri-destripe watch` starts it."""

from __future__ import annotations

from ..granule.worker import warm_up
from ..ingest.hints import hints_from
from ..ingest.watcher import Watcher
from ..logs import log
from ..machine.deadline import within
from ..machine.repeating import repeated
from ..machine.systemd import watchdog_fed
from ..monitoring.metrics import serving
from ..outcome import Outcome
from ..settings import Settings
from ..storage import open_store
from .alert_loop import AlertLoop
from .alerting import tell
from .announcing import send_missed
from .embedded import prefect_api
from .granule import flow_runner
from .outbox import Outbox
from .reporting import sign_of_life


class Service:
    def __init__(self, inbox: str, out: str, settings: Settings) -> None:
        store = open_store(out, settings)
        self._out, self._settings = store.location(), settings
        self.watcher = Watcher(inbox, out, settings, flow_runner(self._out, settings))
        within(settings.retries.store_seconds, "the test of the output", store.check_writable)

    def run_once(self) -> list[Outcome]:
        work, outcomes = self.watcher.once(), []
        if self.watcher.waiting or Outbox(self._out, self._settings).waiting():
            warm_up()
            with prefect_api(self._out, self._settings):
                outcomes = list(work)
                send_missed(self._out, self._settings)
        tell(self._out, self._settings)
        return outcomes

    def run_forever(self) -> None:
        watcher, settings = self.watcher, self._settings
        alert_loop = AlertLoop(self._out, settings, lambda: sign_of_life(settings))
        with (
            serving(watcher, settings.monitoring) as metrics,
            prefect_api(self._out, settings),
            repeated(settings.watch.scan_seconds, lambda: send_missed(self._out, settings)),
            hints_from(watcher.inbox.store, settings.watch, watcher.hint),
            alert_loop.running(),
            watchdog_fed(lambda: not watcher.liveness.is_stuck),
        ):
            warm_up()
            log.info("watching", inbox=watcher.inbox.store.location(), out=self._out)
            for outcome in watcher.forever():
                alert_loop.notice(outcome)
                if metrics:
                    metrics.notice(outcome)
        log.info("stopped")
