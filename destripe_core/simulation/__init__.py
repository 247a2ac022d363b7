"""Synthetic scenes, stripes and granules whose truth is known."""
