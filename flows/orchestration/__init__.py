"""Everything that needs Prefect. Nothing outside this package imports it."""

from flows.prefect_environment import prepare

prepare()
