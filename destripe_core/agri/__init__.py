"""AGRI Level-1 files: their names, their instrument, and reading and writing them."""
