"""Deployments that release 0.1 registered name this module."""

from agri_destripe.orchestration.watch import scan_flow

__all__ = ["scan_flow"]
