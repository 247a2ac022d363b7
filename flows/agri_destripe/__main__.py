"""The `agri-destripe` command, and `python -m agri_destripe`."""

import io
import sys

from .granule.worker import warm_up
from .prefect_environment import set_environment


def main() -> None:
    set_environment()
    if isinstance(sys.stdout, io.TextIOWrapper):  # On Windows, a pipe's or a file's code page lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.argv[1:2] in (["process"], ["inspect"], ["verify"], ["restore"]):
        warm_up()
    from .cli import app  # Only now, so that this second of imports runs beside the worker's.

    app()


if __name__ == "__main__":
    main()
