"""A watcher's figures for Prometheus, and its health, over HTTP."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock, Thread

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.exposition import choose_encoder

from destripe_core.agri.names import GranuleName

from ..ingest.watcher import Watcher
from ..ledger.overview import Overview
from ..logs import log
from ..machine.deadline import in_background
from ..outcome import Outcome, Status
from ..settings import SettingsError
from ..settings.models import Monitoring
from ..text import describe
from .series import IN_THE_FUTURE, is_retired, series_in

_NAMESPACE = "agri_destripe"
_SECONDS = (2, 5, 10, 20, 40, 80, 160, 320, 900, 3600)
_OF_A_BAND = {
    "stripes_counts": "The stripes' rms before the correction",
    "stripes_kelvin": "The same for an infrared band, in kelvin",
    "stripes_reflectance": "The same for a solar band, in reflectance",
    "error_left_counts": "The rms of the stripe error that is left",
    "flagged_ratio": "The share of the pixels that is flagged",
}


class Metrics:
    """Counts are since the watcher started. A band's figures are those of the newest slot that it has run."""

    def __init__(self, watcher: Watcher, settings: Monitoring) -> None:
        self.registry, self._watcher, self._settings = CollectorRegistry(), watcher, settings
        ProcessCollector(registry=self.registry)
        gauge = partial(Gauge, namespace=_NAMESPACE, registry=self.registry)
        counter = partial(Counter, namespace=_NAMESPACE, registry=self.registry)
        histogram = partial(Histogram, namespace=_NAMESPACE, registry=self.registry)
        self._outcomes = counter("granules", "Runs by their outcome", ["status"])
        for status in Status:
            self._outcomes.labels(status)
        self._latency = histogram("latency_seconds", "From arrival to publication, backfills aside", buckets=_SECONDS)
        self._duration = histogram("run_seconds", "From the start of a run to its end", buckets=_SECONDS)
        series = ["platform", "region", "resolution"]
        self._ages = gauge("last_granule_age_seconds", "Since a series' newest slot came", series)
        self._bands = {name: gauge(name, text, [*series, "band"]) for name, text in _OF_A_BAND.items()}
        gauge("backlog_granules", "Waiting for a run").set_function(lambda: watcher.waiting)
        gauge("running_granules", "Being run").set_function(lambda: watcher.running)
        gauge("last_scan_age_seconds", "Since a scan last succeeded").set_function(lambda: watcher.liveness.scan_age)
        gauge("healthy", "1 while /healthz answers 200").set_function(lambda: watcher.liveness.trouble is None)
        self._newest: dict[str, datetime] = {}
        self._lock = Lock()

    def notice(self, outcome: Outcome) -> None:
        self._outcomes.labels(outcome.status).inc()
        self._duration.observe((outcome.finished - outcome.started).total_seconds())
        if outcome.latency_seconds is not None:
            self._latency.observe(outcome.latency_seconds)
        name = GranuleName.parse(outcome.granule or "")
        if name is None or not self._came(
            f"{name.platform} {name.region} {name.resolution} m", name.start, time.time()
        ):
            return
        for band in outcome.bands:
            amplitude = band.detection.amplitude if band.detection else None
            values = (
                amplitude,
                band.amplitude_kelvin,
                band.amplitude_reflectance,
                band.error_left_counts,
                band.flagged_share,
            )
            for gauge, value in zip(self._bands.values(), values, strict=True):
                if value is not None:
                    gauge.labels(name.platform, name.region, name.resolution, band.band).set(value)

    def recall(self) -> None:
        """Take the series from the ledger, so that one which fell silent before a restart is not forgotten."""
        now = datetime.now(UTC)
        try:
            for series in series_in(Overview.of(self._watcher.ledger).window(self._settings.window_days, now), now):
                self._came(series.label, series.newest, series.last_activity.timestamp())
        except Exception as error:
            log.warning("the metrics lack the series of earlier runs", error=describe(error))

    def _came(self, series: str, slot: datetime, when: float) -> bool:
        """Note a granule, and return whether it is of its series' newest slot. A backfill is no sign of life."""
        with self._lock:
            newest = self._newest.get(series)
            if slot > datetime.now(UTC) + IN_THE_FUTURE or (newest and slot < newest):
                return False
            if slot != newest and not is_retired(series, self._settings):
                self._ages.labels(*series.split()[:3]).set_function(lambda: time.time() - when)
            self._newest[series] = slot
            return True


@contextmanager
def serving(watcher: Watcher, settings: Monitoring) -> Iterator[Metrics | None]:
    """Answer /metrics and /healthz, if a port is set."""
    if settings.metrics_port is None:
        yield None
        return
    metrics = Metrics(watcher, settings)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            code, kind, body = 404, "text/plain; charset=utf-8", b"try /metrics or /healthz\n"
            if (path := self.path.partition("?")[0]) == "/metrics":
                encode, kind = choose_encoder(self.headers.get("Accept", ""))
                code, body = 200, encode(metrics.registry)
            elif path == "/healthz":
                trouble = watcher.liveness.trouble
                code, body = 503 if trouble else 200, f"{trouble or 'ok'}\n".encode()
            self.send_response_only(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            pass

    try:
        server = ThreadingHTTPServer((settings.metrics_host, settings.metrics_port), Handler)
    except OSError as error:
        place = f"{settings.metrics_host}:{settings.metrics_port}"
        raise SettingsError(f"monitoring.metrics_port: cannot listen on {place}: {error.strerror}") from None
    with server:
        Thread(target=server.serve_forever, daemon=True).start()
        in_background(metrics.recall)
        try:
            yield metrics
        finally:
            server.shutdown()
