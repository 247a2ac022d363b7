"""What a collection has published, and why it lacks a granule."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from destripe_core.agri.errors import BadGranule
from destripe_core.agri.instrument import PLATFORMS
from destripe_core.agri.names import GranuleName
from destripe_core.models import Model

from ..layout import PROVENANCE, PUBLISHED, Place
from ..ledger import GranuleState, Ledger, LedgerEntry
from ..provenance import Provenance
from ..selection import MISSING, Selection
from ..storage import Entry


class Absence(Model):
    """`status` is the ledger's on the granule, or "pruned", "lost" or "missing"."""

    granule: str
    collection: str
    status: str
    reason: str


@dataclass(frozen=True)
class Holdings:
    """A collection's published products, as they were listed."""

    ledger: Ledger
    products: dict[GranuleName, Entry]

    @classmethod
    def listed(cls, ledger: Ledger, selection: Selection) -> Holdings:
        files = {file.key: file for file in _files(ledger, selection)}
        products = {}
        # A file with a provenance comes last, and so stands against a stray copy under another spelling of its name.
        for key in sorted(files, key=lambda key: key + PROVENANCE in files):
            file_name = key.rpartition("/")[2]
            name = GranuleName.parse(file_name)
            if name and selection.covers(name) and key == Place(ledger.collection, name).published(file_name):
                products[name] = files[key]
        return cls(ledger, products)

    def provenance(self, name: GranuleName) -> Provenance:
        """Raises `BadGranule` unless there is one that fits the listed product."""
        product = self.products[name]
        stored = self.ledger.store.read(product.key + PROVENANCE)[0]
        if (item := Provenance.parse(stored)) is None:
            raise BadGranule(f"its provenance is {'missing' if stored is None else 'damaged'}")
        if item.product_size != product.size:
            raise BadGranule(f"it has {product.size} bytes, but its provenance says {item.product_size}")
        return item

    def absences(self, wanted: Iterable[GranuleName]) -> list[Absence]:
        """Those of the `wanted` granules that have no product here."""
        names = in_order(set(wanted) - self.products.keys())
        history = self.ledger.history(names)
        found: dict[GranuleName, tuple[str, str]] = {}
        verdicts: dict[GranuleName, LedgerEntry] = {}
        for name in names:
            state = GranuleState.of(history.get(str(name), []))
            if self.ledger.was_pruned(name, state):
                found[name] = "pruned", "its product was deleted on purpose"
            elif state.product:
                found[name] = "lost", "the ledger says that it was published, but its product is not there"
            elif state.verdict:
                verdicts[name] = state.verdict
            else:
                found[name] = MISSING, "the ledger has no run of it"
        for name, outcome in zip(verdicts, self.ledger.outcomes(list(verdicts.values())), strict=True):
            found[name] = outcome.status.value, outcome.reason
        return [
            Absence(granule=str(name), collection=self.ledger.collection, status=found[name][0], reason=found[name][1])
            for name in names
        ]


def in_order(names: Iterable[GranuleName]) -> list[GranuleName]:
    return sorted(names, key=lambda name: (name.start, str(name)))


def _files(ledger: Ledger, selection: Selection) -> Iterator[Entry]:
    for platform in selection.platforms or PLATFORMS:
        folder = f"{PUBLISHED}/{ledger.collection}/{platform}"
        yield from ledger.store.list(folder, after=f"{folder}/{selection.first:%Y/%m/%d}" if selection.first else "")
