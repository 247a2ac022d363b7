"""Dask names that follow the values.

Dask takes arrays of one name to be equal. xarray names an opened variable by the call's arguments and a local file's
time, which miss a settings file, the environment, an object on S3 and the software. An engine has no say in that name
but through the variable's `chunk`, which is given it.
"""

from __future__ import annotations

from typing import Any, Self

import xarray


class _NamedByContent(xarray.Variable):
    __slots__ = ()

    def chunk(self, *args: Any, **options: Any) -> Self:
        given = options.get("from_array_kwargs") or {}
        if name := given.get("name"):
            from dask.base import tokenize  # Dask is optional, and only its arrays are given a name.

            options["from_array_kwargs"] = given | {"name": f"{name}-{tokenize(self._data)}"}
        return super().chunk(*args, **options)


def named_by_content(dataset: xarray.Dataset) -> xarray.Dataset:
    return dataset.assign(
        {
            name: _NamedByContent(band.dims, band.variable._data, band.attrs, band.encoding)
            for name, band in dataset.data_vars.items()
            if band.ndim
        }
    )
