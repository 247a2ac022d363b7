"""Faults of single lines, sweeps and detectors: those that can be subtracted, and those that can only be flagged."""
