"""The commands for a whole output: status, catalog, prune and adopt."""

import json
from functools import partial
from typing import Annotated

import typer

from ..archive.catalog import Catalogue
from ..archive.catalog_files import NotOurs
from ..archive.prune import Request, delete, find_prunable
from ..collection import Collection as CollectionRecord
from ..granule.tools import header_of
from ..layout import PUBLISHED, ROOT_CATALOG
from ..ledger import Ledger, open_output
from ..machine.deadline import within
from ..monitoring.health import Health, assess
from ..settings import SettingsError
from ..text import printable
from .common import Collection, Config, DryRun, Json, Out, command, say, show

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

    "Healthy" means that no granule was held in the last day, no series is silent, and the window's products are there.
    It reads the output store alone, so it works while Prefect is down. The health report in the UI shows the same.
    The tables are summaries, and `--json` lists the granules one by one.

    Example: `agri-destripe status --out products`
    """
    with command(config, collection=collection) as settings:

        def assess_all() -> list[Health]:
            names = [collection] if collection else known or [settings.collection]
            return [assess(Ledger(store, name), settings.monitoring) for name in names]

        store, known = open_output(out, settings, collection)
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

    It covers every collection, and the products of earlier releases too. From then on, each product is added as it is
    published. Its links are relative, so the output can be moved or served as it is.

    Example: `agri-destripe catalog --out products`
    """
    with command(config) as settings:
        catalogue = Catalogue(open_output(out, settings)[0], partial(header_of, settings=settings))
        try:
            count = catalogue.refresh()
        except NotOurs as error:
            raise SettingsError(f"{error}; move it away to have a catalogue") from None
        say(f"{catalogue.store.location(ROOT_CATALOG)} lists {count} products")
        for problem in catalogue.problems:
            typer.echo(printable(f"left out: {problem}"), err=True)
        raise typer.Exit(bool(catalogue.problems))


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
    collection: Collection = None,
    everywhere: Annotated[bool, typer.Option("--all-collections", help="In place of one.")] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Delete one collection's old output, and candidates that are no longer needed.

    Without an option it deletes nothing. It deletes only what the ledger says the service wrote, follows no link, and
    names what it leaves.

    Age is that of a granule's slot. `--older-than` takes published and superseded products and resolved candidates.
    A candidate that is still held goes only with `--only held`. The record of what was done stays, so nothing is
    processed again, and it is safe beside a running watcher.

    Example: `agri-destripe prune --out products --older-than 90d --resolved --dry-run`
    """
    with command(config, collection=collection) as settings:
        if collection and everywhere:
            raise SettingsError("nothing was deleted: give --collection or --all-collections, not both")
        request = Request.typed(older_than, only or (), resolved)
        store, known = open_output(out, settings, None if everywhere else settings.collection)
        count, size, left = 0, 0, dict[str, str]()
        for ledger in (Ledger(store, name) for name in (known if everywhere else [settings.collection])):
            found = find_prunable(ledger, request)
            left |= found.left
            for one in found.prunable if dry_run else delete(ledger, found.prunable):
                line = {"kind": one.kind, "location": store.location(one.key), "bytes": one.size}
                if as_json:
                    print(json.dumps(line | {"deleted": not dry_run}), flush=True)
                else:
                    say(f"{one.kind:<11}{line['location']}")
                count, size = count + 1, size + one.size
        if everywhere:
            strangers = sorted(set(store.folders(PUBLISHED)) - set(known))
            left |= {f"{PUBLISHED}/{name}": "it is no collection in the ledger" for name in strangers}
        if count and not dry_run and (catalogue := Catalogue(store, partial(header_of, settings=settings))).exists():
            catalogue.refresh()
            left |= dict.fromkeys(catalogue.delete_stale(), "it is no part of our catalogue")
        for key, why in left.items():
            typer.echo(printable(f"left {store.location(key)}: {why}"), err=True)
        summary = (
            f"{count} granules, {size / 1e6:.1f} MB, in {'all collections' if everywhere else settings.collection}"
        )
        typer.echo(f"{'would delete' if dry_run else 'deleted'} {summary}", err=True)


@app.command(rich_help_panel=_PANEL)
def adopt(
    out: Out,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, and who decided. `status` shows it.")],
    collection: Collection = None,
    config: Config = None,
) -> None:
    """Make the settings in force a collection's own, in place of those that its products were made with.

    Its series will have a break, so a new collection is usually better. Its products stay as they are. From now on,
    runs with the earlier bands, methods or parameters are refused: restart the watcher, and run `deploy` again.

    Example: `agri-destripe adopt --out products --config new.toml --reason "C13 has degraded"`
    """
    with command(config, collection=collection) as settings:
        way = CollectionRecord(open_output(out, settings, settings.collection)[0], settings.collection).adopt(
            settings, reason
        )
        changes = "; ".join(way.changes) or "these settings" if way else "nothing, since it has these settings"
        say(f"collection {settings.collection} adopts {changes}")
