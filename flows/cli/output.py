"""The commands for a whole output: status, catalog and prune."""

import json
from typing import Annotated

import typer

from .common import Config, DryRun, Json, Out, command, say, show

app = typer.Typer()
_PANEL = "Looking after it"
OnlyCollection = Annotated[
    str | None, typer.Option("--collection", metavar="NAME", help="Only this one, in place of all.")
]


@app.command(rich_help_panel=_PANEL)
def status(
    out: Out,
    collection: OnlyCollection = None,
    as_json: Json = False,
    config: Config = None,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if anything needs attention.")] = False,
) -> None:
    """Show what was published, held or rejected, and why; the gaps, the latency and each band's stripes.

    It reads the output store alone, so it works while Prefect is down. The health report in the UI shows the same.
    The tables are summaries, and `--json` lists the granules one by one.

    Example: `agri-destripe status --out products`
    """
    with command(config, collection=collection) as settings:
        from ..layout import LEDGER
        from ..ledger import Ledger
        from ..machine.deadline import within
        from ..monitoring.health import Health, assess
        from ..storage import open_existing

        def assess_all() -> list[Health]:
            names = [collection] if collection else sorted(store.folders(LEDGER)) or [settings.collection]
            return [assess(Ledger(store, name), settings.monitoring) for name in names]

        store = open_existing(out, settings)
        reports = within(settings.retries.store_seconds, "reading the ledger", assess_all)
        if as_json:
            print(json.dumps({"out": store.location(), "collections": [r.model_dump(mode="json") for r in reports]}))
        else:
            for report in reports:
                say(f"{report.verdict}. {report.headline}")
                show(*report.first_tables(), *report.further_tables())
        if check and any(report.alerts for report in reports):
            raise typer.Exit(1)


@app.command(rich_help_panel=_PANEL)
def catalog(out: Out, config: Config = None) -> None:
    """Write or refresh a static STAC catalogue of what is published, at `OUT/catalog.json`.

    It covers every collection, and the products of earlier releases too. Only the days that have changed are written
    again. Its links are relative, so the output can be moved or served as it is.

    Example: `agri-destripe catalog --out products`
    """
    with command(config) as settings:
        from ..archive.catalog import refresh_catalog
        from ..storage import open_existing

        found = refresh_catalog(open_existing(out, settings), settings)
        say(f"{found.location} lists {found.items} products")
        for problem in found.problems:
            typer.echo(f"left out: {problem}", err=True)
        raise typer.Exit(bool(found.problems))


@app.command(rich_help_panel=_PANEL)
def prune(
    out: Out,
    older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help="Delete the slots before this: 90d, 12w, 2025-01-01 ...")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND", help="With --older-than: published, superseded, resolved or held."),
    ] = None,
    resolved: Annotated[
        bool, typer.Option("--resolved", help="Delete the candidates of granules that have since been published.")
    ] = False,
    collection: OnlyCollection = None,
    dry_run: DryRun = False,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Delete old output, and candidates that are no longer needed. Without an option it deletes nothing.

    Age is that of a granule's slot. `--older-than` takes published and superseded products and resolved candidates.
    A candidate that is still held goes only with `--only held`. The record of what was done stays, so nothing is
    processed again, and it is safe beside a running watcher.

    Example: `agri-destripe prune --out products --older-than 90d --resolved --dry-run`
    """
    with command(config, collection=collection) as settings:
        from ..archive.prune import Request, delete, find_prunable
        from ..storage import open_existing

        request, store = Request.typed(older_than, only or (), resolved, collection), open_existing(out, settings)
        found = find_prunable(store, request)
        count = size = 0
        for one in found if dry_run else delete(store, found, settings):
            line = {"kind": one.kind, "location": store.location(one.key), "bytes": one.size, "deleted": not dry_run}
            say(json.dumps(line) if as_json else f"{one.kind:<11}{line['location']}")
            count, size = count + 1, size + one.size
        typer.echo(f"{'would delete' if dry_run else 'deleted'} {count} granules, {size / 1e6:.1f} MB", err=True)
