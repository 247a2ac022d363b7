"""A deflate encoder for noisy counts, whose streams any zlib reads.

Counts repeat only two or three at a time, so the size hangs on which short matches are chosen, and hardly on a deep
search for long ones. Libraries weigh that choice only together with such a search, and code a stream on one core.
"""
