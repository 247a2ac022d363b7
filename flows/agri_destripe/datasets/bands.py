"""A band of an opened file. It reads a window when it is asked for one, from a product or through a correction."""

from __future__ import annotations

import inspect
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from destripe_core.agri import product
from destripe_core.agri.chunks import Window
from destripe_core.agri.granule import PRODUCT_GROUP, Granule, as_counts
from destripe_core.agri.instrument import Channel
from destripe_core.arrays import Counts
from destripe_core.error_model import ErrorModel
from destripe_core.flags import Flags
from destripe_core.records import BandOutcome, BandRecord
from destripe_core.result import BandResult

from ..outcome import BandRefused
from . import recent
from .source import Layer, Source


class Band(ABC):
    """What a user is given of a band. Its arrays may be read-only.

    Attributes:
        table: Kelvin or reflectance, by count.
        stored: Its counts in the file.
        states_errors: False in a product that is older than the model of each pixel's error.
    """

    states_errors = True

    def __init__(self, source: Source, granule: Granule, channel: Channel) -> None:
        self.source, self.header, self.channel = source, granule.header, channel
        self.table = granule.table(channel)
        self.stored = Layer.of(granule, granule.count_paths[channel.number])

    def __deepcopy__(self, _: object) -> Self:
        return self

    @abstractmethod
    def is_known(self) -> bool:
        """Whether `record` can answer without a correction."""

    @abstractmethod
    def record(self) -> BandRecord | None:
        """None if the band is not selected. One that the gate refused is recorded as passed through."""

    @abstractmethod
    def counts(self, window: Window) -> Counts:
        """Corrected, or else as they were delivered."""

    @abstractmethod
    def original_counts(self, window: Window) -> Counts:
        """As they were delivered."""

    @abstractmethod
    def flags(self, window: Window) -> Flags | None:
        """None if no pixel of the whole band is flagged."""

    @abstractmethod
    def errors(self) -> ErrorModel | None:
        """Those of its `counts`. None if the band was not judged."""

    def warn_if_refused(self, record: BandRecord | None) -> None:
        if record and record.outcome is BandOutcome.PASSTHROUGH:
            granule = self.header.name.label
            warn(
                f"the gate refused {record.band} of {granule}, so it still has its stripes: {record.reason}",
                BandRefused,
            )

    def _stored_counts(self, window: Window) -> Counts:
        return as_counts(self.source.read(self.stored, window), self.channel)


class StoredBand(Band):
    """A product's band, or one of a granule that is not selected. A held candidate has a refused correction in it."""

    def __init__(
        self,
        source: Source,
        granule: Granule,
        channel: Channel,
        record: BandRecord | None,
        *,
        states_errors: bool = True,
    ) -> None:
        super().__init__(source, granule, channel)
        self.states_errors = states_errors
        self._record = _as_given(record) if record else None
        path = f"{PRODUCT_GROUP}/{channel.name}"
        self._is_changed = bool(record and record.original_sha256)
        is_predicted = f"{path}_residual" in granule.datasets
        self._removed = Layer.of(granule, path) if self._is_changed and not is_predicted else None
        self._flags = Layer.of(granule, f"{path}_flags") if record and record.flagged else None

    def is_known(self) -> bool:
        return True

    def record(self) -> BandRecord | None:
        return self._record

    def counts(self, window: Window) -> Counts:
        return self._stored_counts(window) if self._record and self._record.is_sound else self.original_counts(window)

    def original_counts(self, window: Window) -> Counts:
        if not self._is_changed:
            return self._stored_counts(window)
        if self._removed is None:
            return recent.remembered(self.source.workspace.id, self.channel, self._predicted_original)[window]
        # Modulo 2 ** 16, as it was subtracted.
        return self._stored_counts(window) + self.source.read(self._removed, window).astype(np.uint16)

    def flags(self, window: Window) -> Flags | None:
        return self.source.read(self._flags, window) if self._flags else None

    def errors(self) -> ErrorModel | None:
        return self._errors

    def __getstate__(self) -> dict[str, Any]:
        """Without what has been read, so that dask's names stay the same."""
        return {name: value for name, value in self.__dict__.items() if name != "_errors"}

    @cached_property
    def _errors(self) -> ErrorModel | None:
        if self._record is None or not self._record.error_model_sha256:
            return None
        with self.source.granule() as granule:
            return product.read_error_model(granule, self._record)

    def _predicted_original(self) -> NDArray[Any]:
        """Release 0.2 could store the removed layer as a prediction, which is worked out for the whole band."""
        with self.source.granule() as granule:
            return product.read_change(granule, product.read_record(granule), self.channel.name).original


class PendingBand(Band):
    """A selected band of a granule. It is corrected when anything but its original counts is first asked for."""

    _record: BandRecord | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the record, so that dask's names are the same before the correction and after it."""
        return {name: value for name, value in self.__dict__.items() if name != "_record"}

    def is_known(self) -> bool:
        return self._record is not None

    def result(self) -> BandResult:
        result = self.source.workspace.result(self.header, self.channel)
        if self._record is None:
            record = _as_given(result.record)
            self.warn_if_refused(record)  # If warnings are errors, every read fails.
            self._record = record
        return result

    def record(self) -> BandRecord:
        return self._record or _as_given(self.result().record)

    def counts(self, window: Window) -> Counts:
        result = self.result()
        if result.record.is_sound and result.counts is not None:
            return result.counts[window].copy()  # Windows cannot remove a file that is still mapped.
        return self._stored_counts(window)

    def original_counts(self, window: Window) -> Counts:
        return self._stored_counts(window)

    def flags(self, window: Window) -> Flags | None:
        flags = self.result().flags
        return None if flags is None else flags[window].copy()

    def errors(self) -> ErrorModel | None:
        return self.result().errors


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however deep in xarray the call has come from."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("agri_destripe", "xarray"):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def _as_given(record: BandRecord) -> BandRecord:
    return record.passed_through() if record.outcome is BandOutcome.REFUSED else record
