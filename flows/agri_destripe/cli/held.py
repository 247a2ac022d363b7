"""The commands for held granules: retry and release."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from ..collection import retrying
from ..granule.held import ALL, Wanted, check_releasable, release_granule, select_held
from ..library import granule_runner
from ..outcome import Outcome
from ..prefect_environment import configured_api
from ..settings import Settings, SettingsError
from ..tables import outcome_table
from .common import Collection, Config, DryRun, End, Json, Out, Start, command, progress, show, show_outcome

app = typer.Typer()
_PANEL = "Looking after it"
Granule = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[GRANULE]...",
        help="A held granule: its name in the UI or an alert, its file name, or any part that only it has. Or `all`.",
    ),
]
_MATCHING_HELP = "Only those whose status or reason holds these words."


@app.command(rich_help_panel=_PANEL)
def retry(
    out: Out,
    granule: Granule = None,
    start: Start = None,
    end: End = None,
    matching: Annotated[str | None, typer.Option("--matching", "--reason", metavar="TEXT", help=_MATCHING_HELP)] = None,
    dry_run: DryRun = False,
    collection: Collection = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Run quarantined, rejected or failed granules again from their inputs, with the settings now in force.

    Those may name another method than the collection's; the product records it.

    Name them, or select many with `--from`, `--to` and `--matching`. The exit code is the highest, as for `process`.

    Example: `agri-destripe retry --from yesterday --matching C09 --out products --config other-method.toml`
    """
    with command(config, collection=collection) as settings:
        held = _selected(granule or [], (start, end, matching), out, settings, to_release=False)
        with retrying():
            _for_each(held, lambda one: granule_runner(out, settings)(one.input), dry_run, as_json)


@app.command(rich_help_panel=_PANEL)
def release(
    out: Out,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, and who decided. It goes into the product.")],
    granule: Granule = None,
    start: Start = None,
    end: End = None,
    matching: Annotated[str | None, typer.Option(metavar="TEXT", help=_MATCHING_HELP)] = None,
    dry_run: DryRun = False,
    collection: Collection = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Publish quarantined granules, with the refused bands uncorrected and marked so.

    Name them, or select many with `--from`, `--to` and `--matching`. The bands that passed keep their correction, and
    the input is not needed. To publish a refused correction itself, `retry` with a gate that it passes, so that the
    product records the limits it met.

    Example: `agri-destripe release "FY4B DISK 2025-02-26 07:00:00 4000 m" --out products --reason "C13 is not used"`
    """
    with command(config, collection=collection) as settings:

        def run(one: Outcome) -> Outcome:
            if not configured_api():
                return release_granule(one, reason, out, settings)
            from ..orchestration.granule import release_flow
            from ..orchestration.results import outcome_of
            from ..orchestration.session import as_parameter

            given = as_parameter(settings)
            return outcome_of(release_flow(str(one.granule), reason, out, settings=given, return_state=True))

        held = _selected(granule or [], (start, end, matching), out, settings, to_release=True)
        for one in held:
            check_releasable(one, reason)
        _for_each(held, run, dry_run, as_json)


def _selected(
    words: list[str], filters: tuple[str | None, ...], out: str, settings: Settings, *, to_release: bool
) -> list[Outcome]:

    if not words and not any(filters):
        raise SettingsError("name a granule or `all`, or select some with --from, --to or --matching")
    # A name from the UI that is pasted without quotes comes as several words, of which the first is the satellite.
    names = [" ".join(words)] if words and re.fullmatch(r"(?i)FY4[A-Z]|retry|release", words[0]) else words or [ALL]
    found = (select_held(Wanted(name, *filters), out, settings, to_release=to_release) for name in names)
    return list({one.granule: one for held in found for one in held}.values())


def _for_each(held: Sequence[Outcome], run: Callable[[Outcome], Outcome], dry_run: bool, as_json: bool) -> None:

    if dry_run or not held:
        if as_json:
            print("".join(f"{json.dumps(one.model_dump(mode='json'))}\n" for one in held), end="")
        else:
            show(outcome_table(held))
        typer.echo(f"{len(held)} held granules match", err=True)
        return
    worst = 0
    with progress() as display:
        for outcome in map(run, display.track(held, description="granules")):
            show_outcome(outcome, as_json=as_json)
            worst = max(worst, outcome.status.exit_code)
    raise typer.Exit(worst)
