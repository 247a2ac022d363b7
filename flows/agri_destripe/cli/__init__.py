"""The `agri-destripe` command. Only a command that needs Prefect imports it, when it runs."""

from __future__ import annotations

from typing import Annotated

import typer

import destripe_core

from . import detectors, diff, files, first_steps, held, output, service

app = typer.Typer(
    name="agri-destripe", no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False,
    rich_markup_mode="markdown", context_settings={"help_option_names": ["-h", "--help"]},
)  # fmt: skip
for _group in (first_steps, files, service, output, detectors, diff, held):
    app.add_typer(_group.app)


def _version(asked: bool) -> None:
    if asked:
        print(destripe_core.__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version and exit.")] = False,
) -> None:
    """Remove detector stripes from FY-4 AGRI Level-1 granules, and publish only what passes a quality gate.

    New here? `agri-destripe demo` needs no data and no set-up. With a granule at hand, try `inspect`, then `process`.

    Exit codes: 0 done, 1 failed after retries, 2 wrong usage or settings, 3 quarantined, 4 rejected.
    """
