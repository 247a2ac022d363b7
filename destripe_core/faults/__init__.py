"""Faults of single lines and pixels, found in arrays.

- Flagged, since the pixels hold no measurement: `garbled`, `stuck`, `saturated` and `clipped`. `flags` joins them.
- Subtracted: `offsets` of whole lines, and `stretches` of them with their `matching`. `lines` joins them.
- Only reported: `noise`.

What a rule is said to be worth is the loss without it, on 20 to 60 cases of its fault from `tests/benchmarks/cases.py`.
"""
