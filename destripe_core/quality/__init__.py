"""Measuring a correction, and deciding whether it may be published."""
