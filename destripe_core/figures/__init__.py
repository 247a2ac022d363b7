"""Pictures of stripes and their correction."""
