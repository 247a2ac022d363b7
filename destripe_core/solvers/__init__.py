"""What several methods share: scan coordinates, the ADMM solver and line statistics."""
