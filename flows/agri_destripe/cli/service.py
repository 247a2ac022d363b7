"""The commands that run the service: watch, reprocess and deploy."""

import json
import os
from importlib.util import find_spec
from threading import Event
from typing import Annotated

import typer

from ..campaign.plan import make_plan, with_method
from ..outcome import Status
from ..prefect_environment import configured_api
from ..selection import Selection
from ..settings import SettingsError
from .common import Collection, Config, DryRun, End, Json, Out, Start, command, on_first_signal, progress, say, show

app = typer.Typer()
_PANEL = "The service"
_INTERRUPTED = 130
_HOW_TO_RESUME = b"\nStopping after the granules in hand; Ctrl-C again stops at once. Run the same command to resume.\n"


@app.command(rich_help_panel=_PANEL)
def watch(
    inbox: Annotated[str, typer.Argument(metavar="INBOX", help="The drop zone: a folder or s3://bucket/prefix.")],
    out: Out,
    once: Annotated[bool, typer.Option("--once", help="Handle what is there, wait for it, and exit.")] = False,
    collection: Collection = None,
    config: Config = None,
) -> None:
    """Publish each granule that arrives in an inbox, newest first, as a Prefect flow run.

    Without a configured Prefect API it starts a server of its own and logs the UI's address, which stays the same for
    this OUT. The inbox is only read, and OUT is the only record of what is done. SIGTERM or Ctrl-C finishes the
    granules in hand and exits; a second one exits at once, which is safe too. With `--once` the exit code is 1 if a
    granule failed, and otherwise 0.

    Example: `agri-destripe watch s3://drop/fy4 --out s3://products/agri`
    """
    with command(config, collection=collection) as settings:
        from ..orchestration.service import Service

        service = Service(inbox, out, settings)
        with on_first_signal(service.watcher.stop):
            if not once:
                return service.run_forever()
            statuses = [outcome.status for outcome in service.run_once()]
        say(", ".join(f"{statuses.count(s)} {s}" for s in Status if s in statuses) or "nothing new")
        raise typer.Exit(Status.FAILED in statuses)


@app.command(rich_help_panel=_PANEL)
def reprocess(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="The archive: a folder or s3://bucket/prefix.")],
    out: Out,
    start: Start = None,
    end: End = None,
    platform: Annotated[list[str] | None, typer.Option(metavar="NAME", help="FY4A or FY4B.")] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="STATUS", help="By earlier outcome: missing, failed, quarantined, rejected or published."),
    ] = None,
    collection: Collection = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Granules at once, in place of campaign.workers.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="local|ADDRESS", help="Run on a Dask cluster.")] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
    config: Config = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="In place of the method in [defaults].")] = None,
) -> None:
    """Run a campaign over an archive, at low priority, and end with a report.

    What the collection already has is not done again, so after Ctrl-C or a kill the same command resumes. Times are UTC
    unless they say otherwise. `--only` looks at the granule's outcome in this collection, or else in the one that saw
    it last. The exit code is the highest among the selected granules, as for `process`.

    Example: `agri-destripe reprocess archive --out products --from 2025-02 --to 2025-02 --collection v2`
    """
    with command(config, collection=collection, campaign={"workers": workers} if workers else None) as settings:
        if dask and not find_spec("prefect_dask"):
            raise SettingsError("--dask needs this package's extra `dask`: pip install '.[dask]' in its checkout")
        settings = with_method(settings, method)
        plan = make_plan(source, out, Selection.typed(start, end, platform or (), only or ()), settings)
        if dry_run:
            for location in map(plan.location, plan.pending):
                say(json.dumps({"input": location}) if as_json else location)
            typer.echo(f"{len(plan.selected)} selected, of which {len(plan.pending)} would run", err=True)
            return

        from ..orchestration.campaign import campaign_flow, interruption, on_progress
        from ..orchestration.embedded import prefect_api
        from ..orchestration.results import result_of
        from ..orchestration.session import as_parameter

        def interrupt() -> None:
            interrupted.set()
            os.write(2, _HOW_TO_RESUME)  # A signal may come in the middle of a write to sys.stderr.

        places, interrupted = (plan.inbox.store.location(), plan.ledger.store.location()), Event()
        with on_first_signal(interrupt), prefect_api(places[1], settings), progress() as display:
            bar = display.add_task("reprocessing", total=None)
            on_progress.set(lambda done, total: display.update(bar, completed=done, total=total))
            interruption.set(interrupted)
            state = campaign_flow(
                *places, start, end, platform, only, None, dask, as_parameter(settings), return_state=True
            )
        if state.is_cancelled():
            raise typer.Exit(_INTERRUPTED)
        report = result_of(state)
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
        if not configured_api():
            raise SettingsError("no Prefect server is configured; set PREFECT_API_URL")
        from ..orchestration import deployments

        show(*deployments.deploy(settings))
        if not (settings.deployment.inbox and settings.deployment.out):
            say("Give --inbox and --out to schedule the scan, the nightly campaign and the health report.")
