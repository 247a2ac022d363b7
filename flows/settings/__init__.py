"""The settings: their models, where they are read from, and how they are printed."""

from flows.settings.loading import SettingsError, load_settings
from flows.settings.models import Settings

__all__ = ["Settings", "SettingsError", "load_settings"]
