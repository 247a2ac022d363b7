"""The commands for single files."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from destripe_core.methods import METHODS

from ..granule.tools import inspect_granule, restore_product, verify_product
from ..ingest.folders import granules_in
from ..library import granule_runner, tell_of_held
from ..tables import diagnosis_table
from .common import Collection, Config, Json, Out, command, progress, say, show, show_outcome, stop

app = typer.Typer()
_PANEL = "Single granules"
Product = Annotated[str, typer.Argument(metavar="PRODUCT", help="A published .HDF file: a path or s3:// URI.")]


@app.command(rich_help_panel=_PANEL)
def process(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="AGRI L1 files, or folders of them: paths or s3:// URIs.")
    ],
    out: Out,
    collection: Collection = None,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Take granules through detection, correction and the gate to publication.

    Products go to `OUT/published/` and held candidates to `OUT/quarantine/`. A granule that is already published is
    skipped, and inputs are only read. With a Prefect API configured, each granule is a flow run in its UI.

    A folder stands for the granules in and below it, oldest first. Every input is tried.
    The exit code is the highest of: 0 published, skipped or ignored, 1 failed,
    3 quarantined, 4 rejected.

    Example: `agri-destripe process FY4B*.HDF --out products`
    """
    with command(config, collection=collection) as settings:
        inputs, worst = [source for given in inputs for source in granules_in(given, out, settings)], 0
        with progress() as display:
            bar = display.add_task("starting", total=len(inputs))
            run = granule_runner(out, settings, lambda step: display.update(bar, description=step))
            for source in inputs:
                outcome = run(source)
                worst = max(worst, outcome.status.exit_code)
                show_outcome(outcome, as_json=as_json)
                display.advance(bar)
        if worst:
            tell_of_held(out, settings)
        raise typer.Exit(worst)


@app.command(rich_help_panel=_PANEL)
def inspect(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="An AGRI L1 file: a path or s3:// URI.")],
    as_json: Json = False,
    config: Config = None,
) -> None:
    """Show each band's stripe diagnosis. Writes nothing.

    **Period** is in rows. **Rms** is the stripes' size, in reflectance or at the band's median temperature.
    **Flagged** is the share of pixels that cannot be corrected. **Peak** is the tallest
    harmonic over the noise floor, and counts from 12. **Drift z** is the line-to-line drift in standard errors.
    """
    with command(config) as settings:
        with progress() as display:
            display.add_task("inspecting", total=None)
            header, geometry, bands = inspect_granule(source, settings)
        if as_json:
            found = [band.model_dump(mode="json", exclude={"method", "attempts", "original_sha256"}) for band in bands]
            print(
                json.dumps({"input": source, "granule": str(header.name), "geometry": asdict(geometry), "bands": found})
            )
        else:
            scan = f"{'curved' if geometry.curved else 'straight'} scan lines, tilt {geometry.tilt:g}"
            show(diagnosis_table(bands, f"{header.name.label}, {header.shape[0]} × {header.shape[1]}, {scan}"))


@app.command(rich_help_panel=_PANEL)
def verify(product: Product, config: Config = None) -> None:
    """Check a product against its provenance. Exits 1 if they disagree.

    It checks the file's and the quicklook's SHA-256, the record inside the file, and that each corrected band
    still leads back to its original counts.
    """
    with command(config) as settings:
        if problems := verify_product(product, settings):
            stop(f"{product} does not verify: {'; '.join(problems)}", 1)
        say(f"{product} matches its provenance")


@app.command(rich_help_panel=_PANEL)
def restore(product: Product, out: Out, config: Config = None) -> None:
    """Write the granule with its original counts, exactly, under the same name.

    The product holds all that is needed. An existing file is never overwritten.

    Example: `agri-destripe restore products/published/v1/FY4B/2025/02/26/FY4B*.HDF --out originals`
    """
    with command(config) as settings:
        say(restore_product(product, out, settings))


@app.command(rich_help_panel=_PANEL)
def compare(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A granule, or a plain .npy, .npz or TIFF image.")],
    band: Annotated[str | None, typer.Option(help="The granule's band, such as C09, or the array in an .npz.")] = None,
    methods: Annotated[str, typer.Option(metavar="A,B", help="Only these, in place of all.")] = "",
    truth: Annotated[str | None, typer.Option(metavar="FILE", help="The image without stripes; adds PSNR.")] = None,
    out: Annotated[str, typer.Option(metavar="URI", help="Where the CSV and the figures go.")] = "comparison",
    config: Config = None,
) -> None:
    """Run the methods side by side: a table of every metric and the time, and the papers' figures.

    The figures show a quiet detail, stretched to the stripes. In a plain image the stripes must run along the
    rows, and NaN is missing data. A `!` marks a solver that stopped at its limit of steps.
    Nothing is published.

    Example: `agri-destripe compare FY4B*.HDF --band C09 --methods scanline,l1,hmatv`
    """
    with command(config) as settings:
        from ..tools.comparing import run_comparison  # Other commands leave the kernels to their child.

        names = methods.replace(",", " ").split()
        with progress() as display:
            bar = display.add_task("comparing", total=len(names or METHODS))
            tables, files = run_comparison(source, band, truth, names, out, settings, lambda _: display.advance(bar))
        show(*tables)
        for location in files:
            say(location)
