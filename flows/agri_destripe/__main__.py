"""The `agri-destripe` command, and `python -m agri_destripe`."""

import gc
import os
import sys

from .prefect_environment import set_environment


def main() -> None:
    set_environment()
    if sys.argv[1:2] in (["process"], ["inspect"], ["verify"], ["restore"]):
        from .granule.sandbox import LEAN, warm_up
        from .machine.imports import import_structlog

        os.environ.update(LEAN | os.environ)  # This process should leave the cores to its child.
        # Imports make many objects and little garbage. A service would let its garbage pile up at this rate.
        gc.set_threshold(300_000, 1, 1)
        warm_up()  # The child's imports then run beside ours.
        import_structlog()
    from .cli import app
    from .cli.common import OWN_PROCESS

    try:
        app(obj=OWN_PROCESS)
    finally:
        gc.freeze()  # Spares the interpreter a last walk over every object.


if __name__ == "__main__":
    main()
