"""Deployments that release 0.1 registered name this module."""

from agri_destripe.orchestration.health import health_flow

__all__ = ["health_flow"]
