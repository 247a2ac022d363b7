"""The record of what became of each delivery. It lives in the output store, and nothing else records what is done.

An entry is one small file, written once. Its name says which file it is about, when that arrived and how it ended,
so a listing answers "what is left to do?" without reading anything. Its content is the outcome.
"""

from .book import Ledger, entries_in, open_output
from .entries import History, LedgerEntry, by_granule
from .ids import FileId
from .state import GranuleState, is_settled, verdict_of

__all__ = [
    "FileId", "GranuleState", "History", "Ledger", "LedgerEntry", "by_granule", "entries_in", "is_settled",
    "open_output", "verdict_of",
]  # fmt: skip
