"""What the commands share: options, error reporting, tables and progress."""

from __future__ import annotations

import json
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeRemainingColumn
from rich.table import Table as RichTable
from rich.text import Text

from destripe_core.agri.errors import BadGranule, NothingToDo

from .. import logs
from ..outcome import Outcome
from ..settings import Settings, SettingsError, load_settings
from ..tables import Table, band_tables
from ..text import describe, printable

Config = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="A TOML or .env settings file; `config` prints one to start from."),
]
Out = Annotated[str, typer.Option("--out", metavar="URI", help="The output: a folder or s3://bucket/prefix.")]
Collection = Annotated[
    str | None, typer.Option("--collection", metavar="NAME", help="The collection, in place of the settings' (v1).")
]
Start = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="2025-02-26, 2025-02-26T15:00+08:00, yesterday, 3d ...")
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Included: a date means all of it.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="List what would be done, and change nothing.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON on standard output in place of tables.")]

_COLOURS = {
    "published": "green", "corrected": "green", "quarantined": "yellow", "refused": "red", "passthrough": "red",
    "rejected": "red", "failed": "red", "CHANGED": "bold red",
}  # fmt: skip


@contextmanager
def command(config: Path | None, **flags: object) -> Iterator[Settings]:
    """Check the settings before any work, and end on an error with one line and its exit code."""

    try:
        settings = load_settings(config, **flags)
        logs.configure_logs(settings.logs)
        logs.owns_the_console = True
        yield settings
    except (typer.Exit, typer.Abort):
        raise
    except SettingsError as error:
        stop(f"error: {error}", 2)
    except BadGranule as error:
        stop(f"rejected: {error}", 4)
    except NothingToDo as error:
        stop(f"ignored: {error}", 0)
    except Exception as error:
        logs.log.debug("traceback", exc_info=True)
        stop(f"failed: {describe(error)}", 1)


@contextmanager
def on_first_signal(act: Callable[[], None]) -> Iterator[None]:
    """Call `act` at the first SIGTERM or Ctrl-C. A second one ends the process."""

    def handle(*_: object) -> None:
        for number in before:
            signal.signal(number, signal.SIG_DFL)
        act()

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def stop(message: str, code: int) -> None:
    typer.echo(printable(message), err=True)
    raise typer.Exit(code)


def say(text: str) -> None:
    typer.echo(printable(text))


def show(*tables: Table) -> None:
    for table in tables:
        if table.rows:
            _show(table)


def _show(table: Table) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 320  # So that a row stays one line for grep.
    shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in table.header:
        shown.add_column(Text(name), overflow="fold")
    for row in table.rows:
        shown.add_row(*(Text(printable(cell), _COLOURS.get(cell, "")) for cell in row))
    if table.title:
        console.print(Text(printable(table.title), "bold"), soft_wrap=True)
    console.print(shown)


def show_outcome(outcome: Outcome, *, as_json: bool = False) -> None:

    if as_json:
        print(json.dumps(outcome.model_dump(mode="json")), flush=True)
        return
    line = Text.assemble(
        (outcome.status, _COLOURS.get(outcome.status, "")), printable(f" {outcome.input}: {outcome.reason}")
    )
    Console().print(line, soft_wrap=True)
    show(*band_tables(outcome.bands))
    for label in ("product", "candidate", "provenance", "quicklook"):
        if location := getattr(outcome, label):
            say(f"{label:<11}{location}")


def progress() -> Progress:
    """On standard error, and only in a terminal. Elsewhere the log tells how far the work is."""
    console = Console(stderr=True)
    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    return Progress(
        *columns, TimeRemainingColumn(), console=console, transient=True, disable=not console.is_terminal,
        redirect_stdout=Console().is_terminal,
    )  # fmt: skip
