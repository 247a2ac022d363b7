"""The command that follows each detector over time."""

import json
from pathlib import Path
from typing import Annotated

import typer

from destripe_core.agri.instrument import band_name

from ..ledger import Ledger, open_output
from ..monitoring.detectors.reading import read_detectors
from ..monitoring.detectors.tables import LEGEND, as_csv, detector_tables
from ..selection import Selection, words
from ..settings import Settings, SettingsError
from ..storage import open_file
from ..tables import Table
from ..text import printable
from .common import Collection, Config, End, Json, Out, Start, command, say, show

app = typer.Typer()


@app.command(rich_help_panel="Looking after it")
def detectors(
    out: Out,
    band: Annotated[
        list[str] | None, typer.Option("--band", "--bands", metavar="NAME", help="Such as C09, or C09,C12.")
    ] = None,
    platform: Annotated[list[str] | None, typer.Option(metavar="NAME", help="FY4A or FY4B.")] = None,
    start: Start = None,
    end: End = None,
    collection: Collection = None,
    csv: Annotated[str | None, typer.Option(metavar="FILE", help="Write every reading as CSV; - prints it.")] = None,
    plot: Annotated[str | None, typer.Option(metavar="FILE", help="Draw them over time, as a PNG.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Read every granule of a long period, not a sample.")] = False,
    as_json: Json = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if a detector has changed.")] = False,
    config: Config = None,
) -> None:
    """Show each detector's offset, gain and noise over time, and which of them have changed.

    It reads the ledger alone, so it covers held and pruned granules too. Without `--from` it goes back 30 days from the
    last granule, or as far as `monitoring.window_days` says. A FILE may be an s3:// URI.

    Example: `agri-destripe detectors --out products --band C09 --csv detectors.csv --plot detectors.png`
    """
    with command(config, collection=collection) as settings:
        selection = Selection.typed(start, end, platform or (), ())
        try:
            bands = [band_name(word) for word in words(band or ())]
        except ValueError as error:
            raise SettingsError(str(error)) from None
        if plot and not plot.lower().endswith(".png"):
            raise SettingsError(f"the plot is a PNG, so its name must end in .png, unlike {plot}")
        if as_json and csv == "-":
            raise SettingsError("--json and --csv - cannot both have the standard output")
        ledger = Ledger(open_output(out, settings, settings.collection)[0], settings.collection)
        report = read_detectors(ledger, selection, bands, settings.monitoring.window_days, sample=not every)

        if as_json:
            print(json.dumps({"out": ledger.store.location()} | report.model_dump(mode="json")))
        elif csv == "-":
            print(as_csv(report.series), end="")
            for line in report.omissions():
                typer.echo(line, err=True)
        else:
            say(report.headline)
            for line in report.omissions():
                say(line)
            show(Table("", ("To look at",), [(alert,) for alert in report.alerts]), *detector_tables(report.series))
            if report.series:
                say(LEGEND if csv or plot else f"{LEGEND} --plot FILE and --csv FILE give every granule.")
        if csv and csv != "-":
            _save(csv, as_csv(report.series).encode(), settings)
        if plot and report.series:
            from ..monitoring.detectors.chart import draw_detectors  # Other commands do without Matplotlib.

            _save(plot, draw_detectors(report.series), settings)
        elif plot:
            typer.echo("there is nothing to plot", err=True)
        raise typer.Exit(check and bool(report.alerts))


def _save(location: str, content: bytes, settings: Settings) -> None:
    if "://" in location:
        store, key = open_file(location, settings)
        store.write(key, content)
    else:
        Path(location).expanduser().write_bytes(content)  # A store would replace a pipe or a link.
    typer.echo(printable(f"wrote {location}"), err=True)
