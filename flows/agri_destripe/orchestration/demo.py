"""The demonstration: simulated granules through the real watcher, on a server of its own."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from destripe_core.simulation.granules import Simulation

from ..ingest.watcher import Watcher
from ..logs import log
from ..outcome import Outcome
from ..settings import Settings
from ..tools.simulated import deliver_simulation
from .granule import flow_runner
from .health import health_flow
from .history import history_kept
from .server import prefect_server, ui_address
from .session import as_parameter, connected_to


@contextmanager
def demonstration(folder: Path, settings: Settings) -> Iterator[tuple[str, list[Outcome]]]:
    """Yields the UI's address and the outcomes, while the server is still up."""
    log.info("starting a Prefect server and simulating granules; the first run also compiles the kernels")
    with ThreadPoolExecutor(1) as pool:
        dropping = pool.submit(_drop_granules, folder / "inbox", settings)
        with prefect_server(folder / "prefect") as url, connected_to(url), history_kept(settings):
            dropping.result()
            inbox, out = str(folder / "inbox"), str(folder.absolute() / "products")
            outcomes = list(Watcher(inbox, out, settings, flow_runner(out, settings)).once())
            health_flow(out, settings=as_parameter(settings), return_state=True)
            yield ui_address(url), sorted(outcomes, key=lambda outcome: outcome.status.exit_code)


def _drop_granules(inbox: Path, settings: Settings) -> None:
    now = datetime.now(UTC).replace(microsecond=0)
    disk = Simulation(start=now - timedelta(minutes=15))
    strip = Simulation(platform="FY4A", start=now - timedelta(minutes=5), rows=range(179, 1287), strength=3, seed=1)
    sources = [deliver_simulation(simulation, str(inbox), settings) for simulation in (disk, strip)]
    cut_short = inbox.absolute() / str(Simulation(start=now - timedelta(minutes=30)).name)
    cut_short.write_bytes(Path(sources[0]).read_bytes()[:1_000_000])
