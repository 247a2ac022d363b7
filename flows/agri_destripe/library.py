"""Taking a granule to publication from Python."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from .collection import check_collection
from .granule.pipeline import process_granule
from .granule.runner import Runner
from .logs import configure_logs
from .machine.host_logging import host_logging_kept
from .monitoring import sending
from .outcome import Outcome
from .prefect_environment import configured_api
from .settings import Settings, load_settings
from .storage import open_file, open_store


def process(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    collection: str | None = None,
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, object] | None = None,
) -> Outcome:
    """Take one granule through detection, correction and the gate to publication, as `agri-destripe process` does.

    With a Prefect API configured it is a flow run, and inside a flow a subflow. Otherwise Prefect is not imported.

    Args:
        source: An AGRI L1 file: a path or an s3:// URI.
        out: The output: a folder or s3://bucket/prefix.
        collection: In place of the settings'.
        config: A TOML settings file.
        settings: Tables as in that file, such as `{"solar": {"method": "scanline"}}`. They beat it and the environment.

    Returns:
        The fields of `process --json`. A granule that is held or has failed is an outcome too, so look at its `status`.

    Raises:
        SettingsError: A setting or a location is wrong, or the collection has other settings. No work has begun then.
    """
    flags = dict(settings or {}) | ({"collection": collection} if collection else {})
    in_force = load_settings(None if config is None else Path(config), **flags)
    configure_logs(in_force.logs)
    open_file(os.fspath(source))
    with host_logging_kept():
        run = granule_runner(os.fspath(out), in_force)
    outcome = run(os.fspath(source))
    if outcome.status.is_held:
        tell_of_held(os.fspath(out), in_force)
    return outcome


def granule_runner(
    out: str, settings: Settings, on_step: Callable[[str], None] = lambda _: None
) -> Callable[[str], Outcome]:
    """A function from an input to its outcome, which does not raise. It runs a flow if there is a Prefect API.

    Raises `SettingsError` at once if the collection is corrected in another way.
    """
    out = open_store(out).location()
    check_collection(out, settings)
    if configured_api():
        from .orchestration.granule import flow_runner

        return flow_runner(out, settings)
    return lambda source: process_granule(source, out, settings, Runner(settings.retries, on_step=on_step))


def tell_of_held(out: str, settings: Settings) -> None:
    """Send the alerts that are due. Prefect is imported only if there is an API."""
    if configured_api():
        from .orchestration import alerting

        alerting.tell(out, settings)
    else:
        sending.tell(out, settings)
