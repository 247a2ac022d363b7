"""Splitting work over the cores, and large images into strips. Nothing here needs the compiler."""
