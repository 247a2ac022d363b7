"""The commands that run the service: watch, reprocess and deploy."""

import json
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Annotated

import typer

from flows.cli.common import Collection, Config, Json, Out, command, progress, say, show

app = typer.Typer()
_PANEL = "The service"


@app.command(rich_help_panel=_PANEL)
def watch(
    inbox: Annotated[str, typer.Argument(metavar="INBOX", help="The drop zone: a folder or s3://bucket/prefix.")],
    out: Out,
    once: Annotated[bool, typer.Option("--once", help="Handle what is there, wait for it, and exit.")] = False,
    collection: Collection = None,
    config: Config = None,
) -> None:
    """Publish each granule that arrives in an inbox, newest first, as a Prefect flow run.

    Without a configured Prefect API it starts a server of its own and logs the UI's address. The inbox is only read,
    and OUT is the only record of what is done. SIGTERM or Ctrl-C finishes the granules in hand and exits; a second
    one exits at once, which is safe too. With `--once` the exit code is 1 if a granule failed, and otherwise 0.

    Example: `agri-destripe watch s3://drop/fy4 --out s3://products/agri`
    """
    with command(config, collection=collection) as settings:
        import structlog

        from flows.dispatch import flow_runner
        from flows.granule.sandbox import warm_up
        from flows.ingest.hints import hints_from
        from flows.ingest.watcher import Watcher
        from flows.machine.deadline import within
        from flows.monitoring.sending import tell
        from flows.monitoring.sentry import Sentry
        from flows.orchestration.reporting import sign_of_life
        from flows.orchestration.session import prefect_api
        from flows.outcome import Status
        from flows.storage import open_store

        store = open_store(out, settings)
        watcher = Watcher(inbox, out, settings, flow_runner(store.location(), settings))
        within(settings.retries.store_seconds, "the test of the output", store.check_writable)
        with _on_first_signal(watcher.stop), prefect_api(settings):
            if once:
                statuses = [outcome.status for outcome in watcher.once()]
                tell(out, settings)
                say(", ".join(f"{statuses.count(s)} {s}" for s in Status if s in statuses) or "nothing new")
                raise typer.Exit(Status.FAILED in statuses)
            sentry = Sentry(out, settings, lambda: sign_of_life(settings))
            with hints_from(watcher.inbox.store, settings.watch, watcher.hint), sentry.on_duty():
                warm_up()
                structlog.get_logger().info("watching", inbox=watcher.inbox.store.location(), out=store.location())
                for outcome in watcher.forever():
                    sentry.notice(outcome)
        structlog.get_logger().info("stopped")


@contextmanager
def _on_first_signal(stop: Callable[[], None]) -> Iterator[None]:
    def handle(*_: object) -> None:
        for number in before:
            signal.signal(number, signal.SIG_DFL)
        stop()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@app.command(rich_help_panel=_PANEL)
def reprocess(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="The archive: a folder or s3://bucket/prefix.")],
    out: Out,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="2025-02-26, 2025-02-26T15:00+08:00, yesterday, 3d ...")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Included: a date means all of it.")] = None,
    platform: Annotated[list[str] | None, typer.Option(metavar="NAME", help="FY4A or FY4B.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="STATUS", help="By earlier outcome: missing, failed, quarantined, rejected or published."),
    ] = None,
    collection: Collection = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Granules at once, in place of campaign.workers.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="local|ADDRESS", help="Run on a Dask cluster.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List what would run, and write nothing.")] = False,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Run a campaign over an archive, at low priority, and end with a report.

    What the collection already has is not done again, so after a kill the same command resumes. Times are UTC unless
    they say otherwise. `--only` looks at the granule's outcome in this collection, or else in the one that saw it
    last. The exit code is the highest among the selected granules, as for `process`.

    Example: `agri-destripe reprocess archive --out products --from 2025-02 --to 2025-02 --collection v2`
    """
    with command(config, collection=collection, campaign=workers and {"workers": workers}) as settings:
        from flows.campaign.plan import Selection, make_plan
        from flows.settings import SettingsError

        if dask and not find_spec("prefect_dask"):
            raise SettingsError("--dask needs this package's extra `dask`: pip install '.[dask]' in its checkout")
        plan = make_plan(source, out, Selection.typed(start, end, platform or (), only or ()), settings)
        if dry_run:
            for location in map(plan.location, plan.pending):
                say(json.dumps({"input": location}) if as_json else location)
            typer.echo(f"{len(plan.selected)} selected, of which {len(plan.pending)} would run", err=True)
            return

        from flows.orchestration.campaign import campaign_flow, on_progress
        from flows.orchestration.reporting import result_of
        from flows.orchestration.session import as_parameter, prefect_api

        with prefect_api(settings), progress() as display:
            bar = display.add_task("reprocessing", total=None)
            on_progress.set(lambda done, total: display.update(bar, completed=done, total=total))
            places, given = (plan.inbox.store.location(), plan.ledger.store.location()), as_parameter(settings)
            report = result_of(campaign_flow(*places, start, end, platform, only, None, dask, given, return_state=True))
        if as_json:
            print(json.dumps(report.model_dump(mode="json")))
        else:
            say(report.headline)
            show(*report.tables())
            say(f"report     {report.location}")
        raise typer.Exit(max((status.exit_code for status in report.counts), default=0))


@app.command(rich_help_panel=_PANEL)
def deploy(
    inbox: Annotated[str | None, typer.Option(metavar="URI", help="In place of deployment.inbox.")] = None,
    out: Annotated[str | None, typer.Option(metavar="URI", help="In place of deployment.out.")] = None,
    config: Config = None,
) -> None:
    """Register the deployments, schedules and automations with the configured Prefect server.

    The settings in force are stored with the deployments, so run it again after changing them; that is always safe.
    Nothing is scheduled until the inbox and the output are known. Workers then run the queues `live` and `batch`.

    Example: `PREFECT_API_URL=http://127.0.0.1:4200/api agri-destripe deploy --config settings.toml`
    """
    places = {name: value for name, value in (("inbox", inbox), ("out", out)) if value}
    with command(config, deployment=places or None) as settings:
        from flows.prefect_environment import configured_api
        from flows.settings import SettingsError

        if not configured_api():
            raise SettingsError("no Prefect server is configured; set PREFECT_API_URL")
        from flows.orchestration import deployments

        show(*deployments.deploy(settings))
        if not (settings.deployment.inbox and settings.deployment.out):
            say("Give --inbox and --out to schedule the scan, the nightly campaign and the health report.")
