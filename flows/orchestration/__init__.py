"""Everything that needs Prefect. Nothing outside this package imports it."""

from flows.prefect_environment import silence_telemetry

silence_telemetry()
