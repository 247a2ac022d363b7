"""The record of what became of each delivery. It lives in the output store, and nothing else records what is done.

A line is one small file, written once. Its name says which delivery it is about, when that arrived and how it ended,
so a listing answers "what is left to do?" without reading anything. Its content is the outcome.
"""

from .book import Ledger, lines_in
from .ids import delivery_of
from .lines import History, Line, by_granule, verdict

__all__ = ["History", "Ledger", "Line", "by_granule", "delivery_of", "lines_in", "verdict"]
