"""The commands for finding one's feet: a demonstration, simulated data, and the settings in force."""

import re
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from threading import Event
from typing import Annotated

import typer

from destripe_core.agri.instrument import band_name, platform_name

from ..settings import SettingsError
from ..settings.printing import as_toml
from ..times import parse_period
from .common import Config, command, progress, say, show_outcome

app = typer.Typer()
_PANEL = "Getting started"


@app.command(rich_help_panel=_PANEL)
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Holds the inbox, the products and Prefect's data.")] = Path(
        "demo-output"
    ),
    keep_ui: Annotated[bool, typer.Option("--keep-ui", help="Keep the Prefect UI open until Ctrl-C.")] = False,
    config: Config = None,
) -> None:
    """Run the whole service on simulated granules. Needs no set-up and no network.

    It starts a Prefect server on this machine, drops an FY-4B disk, an FY-4A strip and a broken file into an inbox,
    lets the watcher take them, and prints where the products and their pictures are.
    """
    with command(config) as settings:
        from ..orchestration.demo import demonstration

        with demonstration(out, settings) as (ui, outcomes):
            for outcome in outcomes:
                say("")
                show_outcome(outcome)
            say("")
            if keep_ui:
                say(f"The Prefect UI is at {ui}. Ctrl-C ends it.")
                with suppress(KeyboardInterrupt):
                    Event().wait()
            else:
                say("Open a quicklook to see the correction. With --keep-ui the runs stay open in the Prefect UI.")


@app.command(rich_help_panel=_PANEL)
def simulate(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="Where the granules go: a folder or s3:// URI.")],
    platform: Annotated[str, typer.Option(help="FY4A or FY4B; each has its own file layout.")] = "FY4B",
    count: Annotated[int, typer.Option(min=1, help="How many granules, 15 minutes apart.")] = 1,
    start: Annotated[
        str, typer.Option(help="The first one's time, in UTC unless it says otherwise.")
    ] = "2025-01-15T06:00",
    resolution: Annotated[int, typer.Option(help="In metres: 4000, 2000, 1000 or 500.")] = 4000,
    rows: Annotated[str | None, typer.Option(metavar="FIRST:END", help="A regional strip, such as 179:1287.")] = None,
    columns: Annotated[str | None, typer.Option(metavar="FIRST:END", help="Only these columns of the disk.")] = None,
    bands: Annotated[
        str, typer.Option(help="Separated by commas. By default C02,C08,C09,C12,C14, and C02 alone finer than 2 km.")
    ] = "",
    strength: Annotated[float, typer.Option(min=0, help="1 is about FY-4B's stripes, and 0 is none.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
    drift: Annotated[
        str | None,
        typer.Option(metavar="BAND:DETECTOR:COUNTS", help="C09:3:4 lets detector 3 of C09 drift from 0 to 4 counts."),
    ] = None,
    config: Config = None,
) -> None:
    """Write synthetic granules with known truth: cloud-like scenes under curved pattern and drift stripes.

    Each granule's true counts go to `DIR/truth/NAME.npz`, one array a band. The granules of one satellite have the
    same detectors, whatever the seed.

    Example: `agri-destripe simulate inbox --platform FY4A --rows 179:1287 --count 4`
    """
    with command(config) as settings:
        # Other commands leave the kernels to their child.
        from destripe_core.simulation.granules import Simulation

        from ..tools.simulated import deliver_simulation

        bands = bands or ("C02,C08,C09,C12,C14" if resolution >= 2000 else "C02")
        try:
            simulations = [
                Simulation(
                    platform=platform_name(platform), start=parse_period(start)[0] + index * timedelta(minutes=15),
                    resolution=resolution, rows=_span(rows), columns=_span(columns), strength=strength,
                    bands=tuple(int(band_name(band)[1:]) for band in bands.split(",")), seed=seed + index,
                    instrument=0,
                )
                for index in range(count)
            ]  # fmt: skip
            if drift:
                number, detector, counts = _drift(drift)
                simulations = [
                    one.with_drifting_detector(number, detector, counts * index / max(count - 1, 1))
                    for index, one in enumerate(simulations)
                ]
        except ValueError as error:
            raise SettingsError(str(error)) from None
        with progress() as display:
            for simulation in display.track(simulations, description="simulating"):
                say(deliver_simulation(simulation, folder, settings))


def _drift(text: str) -> tuple[int, int, float]:
    if not (found := re.fullmatch(r"([^:]+):([0-9]{1,2}):([-+]?[0-9]{1,4}(?:\.[0-9]+)?)", text)):
        raise ValueError(f"{text!r} is not of the form BAND:DETECTOR:COUNTS, such as C09:3:4")
    return int(band_name(found[1])[1:]), int(found[2]), float(found[3])


def _span(text: str | None) -> range | None:
    if text is None:
        return None
    first, _, end = text.partition(":")
    if not (first.isdecimal() and end.isdecimal()):
        raise ValueError(f"{text!r} is not of the form FIRST:END, such as 179:1287")
    return range(int(first), int(end))


@app.command("config", rich_help_panel=_PANEL)
def print_config(config: Config = None) -> None:
    """Print the settings in force as commented TOML, with secrets masked.

    Flags beat environment variables, which beat the file. A variable is `AGRI_DESTRIPE_` and the key, with `__`
    between levels: `AGRI_DESTRIPE_GATE__ON_FAILURE=passthrough`.

    Example: `agri-destripe config > settings.toml`
    """
    with command(config) as settings:
        typer.echo(as_toml(settings).encode(), nl=False)  # TOML is UTF-8, whatever the locale or the code page.
