"""`python -m flows` is the `agri-destripe` command."""

from flows.cli import main

main()
