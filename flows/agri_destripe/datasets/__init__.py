"""Granules and products as xarray datasets. Only this package imports xarray."""
