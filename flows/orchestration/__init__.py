"""Everything that needs Prefect. Nothing outside this package imports it."""

from ..prefect_environment import prepare

prepare()
