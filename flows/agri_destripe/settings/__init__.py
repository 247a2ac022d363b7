"""The settings: their models, where they are read from, and how they are printed."""

from .loading import SettingsError, load_settings
from .models import Settings

__all__ = ["Settings", "SettingsError", "load_settings"]
