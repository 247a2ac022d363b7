"""Parts of a product that are coded in the sandbox's spare time, while other bands are still being corrected.

They are kept in memory, for one granule at a time. The write codes whatever is missing here, as in a new process.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from ..machine.spare_time import InSpareTime
from .fetch import Copy
from .workbench import Part, Workbench

if TYPE_CHECKING:
    from destripe_core.agri.chunks import Chunks, Codec
    from destripe_core.agri.layers import CodedLayer

_layers: dict[Workbench, InSpareTime[CodedLayer]] = {}
_counts: dict[Workbench, InSpareTime[Chunks]] = {}


def begin_layer(bench: Workbench) -> None:
    """Once the band has its corrected counts."""
    from destripe_core.agri.layers import CodedLayer

    forget(but=bench.copy)
    _counts.pop(bench, None)
    _layers[bench] = InSpareTime(lambda: CodedLayer.removed_by(bench.change()))


def begin_counts(copy: Copy) -> None:
    """Those of the bands corrected so far, with the least effort. It is work for the core that the last band leaves."""
    from destripe_core.agri.chunks import Effort, codec_for_writing
    from destripe_core.agri.granule import open_granule

    def coded(bench: Workbench, codec: Codec) -> Chunks:
        counts = bench.load(Part.CORRECTED)
        return codec.encode_all(counts.shape, counts.__getitem__, Effort.FAST)

    if benches := [bench for bench in _layers.copy() if bench.copy == copy and bench not in _counts]:
        with open_granule(copy.path, copy.file_name) as granule:
            for bench in benches:
                if codec := codec_for_writing(granule.datasets[granule.count_paths[bench.channel.number]]):
                    _counts[bench] = InSpareTime(partial(coded, bench, codec))


def take_layer(bench: Workbench) -> CodedLayer | None:
    begun = _layers.pop(bench, None)
    return begun.result() if begun else None


def take_counts(bench: Workbench) -> Chunks | None:
    begun = _counts.pop(bench, None)
    return begun.result() if begun else None


def forget(*, but: Copy | None = None) -> None:
    kinds: list[dict[Workbench, InSpareTime[Any]]] = [_layers, _counts]
    for kind in kinds:
        for bench in [bench for bench in kind.copy() if bench.copy != but]:
            if begun := kind.pop(bench, None):
                begun.cancel()
