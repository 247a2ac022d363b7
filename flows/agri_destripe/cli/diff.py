"""The command that compares two collections."""

import json
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..selection import Selection
from ..settings import SettingsError
from .common import Config, End, Json, Out, Start, command, progress, say, show

app = typer.Typer()


@app.command(rich_help_panel="Looking after it")
def diff(
    a: Annotated[str, typer.Argument(metavar="A", help="The collection in use, such as v1.")],
    b: Annotated[str, typer.Argument(metavar="B", help="The collection to compare with it.")],
    out: Out,
    start: Start = None,
    end: End = None,
    platform: Annotated[list[str] | None, typer.Option(metavar="NAME", help="FY4A or FY4B.")] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A PNG of the worst granule, in place of diff-A-B.png.")
    ] = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Show what differs between two collections: settings, software, granules, and each band's values.

    Differences are B less A, in kelvin or reflectance, over the pixels that have a value and no flag in both.
    Products that differ are downloaded, so begin with a day. Nothing in the output is changed.
    It exits with 1 if a product could not be compared, and else with 0, whatever differs.

    Example: `agri-destripe diff v1 v2 --out products --from 2025-02-26 --to 2025-02-26`
    """
    with command(config) as settings:
        selection = Selection.typed(start, end, platform or (), ())
        if picture and (picture.suffix.lower() != ".png" or not picture.expanduser().parent.is_dir()):
            raise SettingsError(f"--picture must name a .png file in a local folder that exists, not {picture}")
        from ..diff.comparing import compare_collections  # With HDF5 and Matplotlib, which most commands do without.

        with progress() as display:
            track = partial(display.track, description="comparing")
            report, png = compare_collections(a, b, out, selection, settings, track)
        try:
            if png:
                target = (picture or Path(f"diff-{a}-{b}.png")).expanduser().absolute()
                target.write_bytes(png)
                report = report.changed(picture=str(target))
        finally:  # The figures may have taken hours, so a picture that cannot be written does not lose them.
            if as_json:
                print(json.dumps(report.model_dump(mode="json")))
            else:
                say(report.headline)
                show(*report.tables())
                if report.picture:
                    say(f"The worst granule: {report.picture}")
        raise typer.Exit(bool(report.problems))
