"""The `agri-destripe` command, and `python -m agri_destripe`."""

from .cli import app
from .prefect_environment import set_environment


def main() -> None:
    set_environment()
    app()


if __name__ == "__main__":
    main()
