"""Deployments that release 0.1 registered name this module."""

from agri_destripe.orchestration.granule import granule_flow, release_flow, retry_flow

__all__ = ["granule_flow", "release_flow", "retry_flow"]
