"""The operator's commands: status, retry and release."""

import json
from typing import Annotated

import typer

from flows.cli.common import Collection, Config, Json, Out, command, say, show, show_outcome

app = typer.Typer()
_PANEL = "Looking after it"
Granule = Annotated[
    str, typer.Argument(metavar="GRANULE", help="A held granule's file name, or any part that only it has.")
]


@app.command(rich_help_panel=_PANEL)
def status(
    out: Out,
    collection: Annotated[str | None, typer.Option(metavar="NAME", help="Only this one, in place of all.")] = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Show what was published, held or rejected, and why; the gaps, the latency and each band's stripes.

    It reads the output store alone, so it works while Prefect is down. The health report in the UI shows the same.

    Example: `agri-destripe status --out products`
    """
    with command(config, collection=collection) as settings:
        from flows.layout import LEDGER
        from flows.ledger import Ledger
        from flows.machine.deadline import within
        from flows.monitoring.health import Health, assess
        from flows.storage import open_existing

        def assess_all() -> list[Health]:
            names = [collection] if collection else sorted(store.folders(LEDGER)) or [settings.collection]
            return [assess(Ledger(store, name), settings.monitoring) for name in names]

        store = open_existing(out, settings)
        reports = within(settings.retries.store_seconds, "reading the ledger", assess_all)
        if as_json:
            print(json.dumps({"out": store.location(), "collections": [r.model_dump(mode="json") for r in reports]}))
            return
        for report in reports:
            say(report.headline)
            show(*report.tables())


@app.command(rich_help_panel=_PANEL)
def retry(
    granule: Granule, out: Out, collection: Collection = None, as_json: Json = False, config: Config = None
) -> None:
    """Run a quarantined, rejected or failed granule again from its input, with the settings now in force.

    For many at once, use `reprocess --only quarantined`.

    Example: `agri-destripe retry 20250226070000 --out products --config other-method.toml`
    """
    with command(config, collection=collection) as settings:
        from flows.dispatch import granule_runner
        from flows.granule.held import find_held

        outcome = granule_runner(out, settings)(find_held(granule, out, settings).input)
        show_outcome(outcome, as_json=as_json)
        raise typer.Exit(outcome.status.exit_code)


@app.command(rich_help_panel=_PANEL)
def release(
    granule: Granule,
    out: Out,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, and who decided. It goes into the product.")],
    collection: Collection = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Publish a quarantined granule, with the refused bands uncorrected and marked so.

    The bands that passed keep their correction, and the input is not needed. To publish a refused correction itself,
    `retry` with a gate that it passes, so that the product records the limits it met.

    Example: `agri-destripe release 20250226070000 --out products --reason "C13 is not used downstream"`
    """
    with command(config, collection=collection) as settings:
        from flows.granule.held import check_releasable, find_held, release_granule
        from flows.prefect_environment import configured_api

        check_releasable(held := find_held(granule, out, settings, to_release=True), reason)
        if configured_api():
            from flows.orchestration.granule import release_flow
            from flows.orchestration.reporting import result_of
            from flows.orchestration.session import as_parameter

            outcome = result_of(release_flow(granule, reason, out, settings=as_parameter(settings), return_state=True))
        else:
            outcome = release_granule(held, reason, out, settings)
        show_outcome(outcome, as_json=as_json)
        raise typer.Exit(outcome.status.exit_code)
