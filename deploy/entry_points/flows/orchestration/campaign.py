"""Deployments that release 0.1 registered name this module."""

from agri_destripe.orchestration.campaign import campaign_flow

__all__ = ["campaign_flow"]
