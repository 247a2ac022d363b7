"""Variables that are worked out when they are read. All that uses xarray's internals is here.

    image(partial(function, band), band.header.shape, np.float32, attributes)   # function(band, window) is an array
    scalar(partial(function, band), band.is_known, np.float64, attributes)      # function(band) is a number

Give functions of a module, with their arguments in a `partial`: they are pickled, to send them and to name them.
"""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Callable, Mapping
from copy import copy
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
import xarray
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from destripe_core.agri.chunks import Window

from .attributes import LateAttributes

DIMENSIONS = ("y", "x")


def image(
    read: Callable[[Window], NDArray[Any]], shape: tuple[int, int], dtype: DTypeLike, attributes: Mapping[str, Any]
) -> xarray.Variable:
    """`read` is given slices with a start, a stop and a positive step, and returns an array of its own."""
    return xarray.Variable(DIMENSIONS, indexing.LazilyIndexedArray(_Image(read, shape, dtype)), attributes)


def scalar(
    read: Callable[[], float], is_cheap: Callable[[], bool], dtype: DTypeLike, attributes: Mapping[str, Any]
) -> xarray.Variable:
    """It is read at once if that `is_cheap`."""
    data = np.array(read(), dtype) if is_cheap() else indexing.LazilyIndexedArray(_Scalar(read, is_cheap, dtype))
    return xarray.Variable((), data, attributes)


def kept_lazy(dataset: xarray.Dataset) -> xarray.Dataset:
    """With a `LazyVariable` for each variable that has not been read."""
    variables = {
        name: each if each._in_memory else LazyVariable(each.dims, each._data, each.attrs, each.encoding, fastpath=True)
        for name, each in dataset.variables.items()
    }
    return dataset._replace(variables)


def set_attributes(dataset: xarray.Dataset, attributes: LateAttributes) -> None:
    """A dataset's own setter would make a plain `dict` of them."""
    dataset._attrs = copy(attributes)  # type: ignore[assignment]


class _Image(BackendArray):
    def __init__(self, read: Callable[[Window], NDArray[Any]], shape: tuple[int, int], dtype: DTypeLike) -> None:
        self._read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[Any, ...]) -> NDArray[Any]:
        wanted = [range(side)[part] for side, part in zip(self.shape, key, strict=True)]
        rows, columns = (range(part, part + 1) if isinstance(part, int) else part for part in wanted)
        shape = [len(part) for part in wanted if isinstance(part, range)]
        if not rows or not columns:
            return np.empty(shape, self.dtype)
        window = slice(rows[0], rows[-1] + 1, rows.step), slice(columns[0], columns[-1] + 1, columns.step)
        return np.asarray(self._read(window), self.dtype).reshape(shape)


class _Scalar(BackendArray):
    def __init__(self, read: Callable[[], float], is_cheap: Callable[[], bool], dtype: DTypeLike) -> None:
        self._read, self.is_cheap, self.shape, self.dtype = read, is_cheap, (), np.dtype(dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return np.array(self._read(), self.dtype)


def _is_costly_scalar(data: Any) -> bool:
    while isinstance(data, indexing.ExplicitlyIndexed) and hasattr(data, "array"):
        data = data.array
    return isinstance(data, _Scalar) and not data.is_cheap()


class LazyVariable(xarray.Variable):
    """Keeps from xarray three things that it would do to any other variable."""

    __slots__ = ()

    def __init__(self, dims: Any, data: Any, attrs: Any = None, encoding: Any = None, fastpath: bool = False) -> None:
        super().__init__(dims, data, None, encoding, fastpath)
        self.attrs = attrs

    @property
    def attrs(self) -> dict[Any, Any]:
        return super().attrs

    @attrs.setter
    def attrs(self, value: Mapping[Any, Any] | None) -> None:
        """xarray would copy late attributes into a plain `dict`, and so correct the band."""
        self._attrs = copy(value) if isinstance(value, LateAttributes) else dict(value or {})

    def set_dims(self, dim: Any, shape: Any = None) -> Any:
        """Stacking would correct every band of every slot, since xarray gives no scalar to dask.

        The attributes that are not known yet are left behind. In a stack they would describe only the first slot.
        """
        variable = self
        if set(self.dims) != set([dim] if isinstance(dim, str) else dim):
            if isinstance(self._attrs, LateAttributes) and self.chunks:
                variable = self._replace(attrs=self._attrs.known())
            if _is_costly_scalar(self._data) and find_spec("dask"):
                variable = self.chunk(from_array_kwargs={"name": "scalar-"})
        return xarray.Variable.set_dims(variable, dim, shape)  # type: ignore[no-untyped-call]

    def chunk(self, *args: Any, **options: Any) -> Self:
        """Dask takes arrays of one name to be equal, and computes them once. So the name must follow the values.

        xarray's follows the call's arguments and a local file's time. That misses a settings file, the environment,
        an object on S3 and the software, and tells apart the latitudes of slots on one grid.
        """
        given = options.get("from_array_kwargs") or {}
        if (name := given.get("name")) and not self.chunks:
            # Dask's own `tokenize` takes four times as long, and a day of slots has ten thousand arrays.
            content = self._data, args or options.get("chunks")
            token = hashlib.sha256(pickle.dumps(content)).hexdigest()[:32]
            options["from_array_kwargs"] = given | {"name": f"{name.rpartition('-')[0]}-{token}"}
        return super().chunk(*args, **options)
