"""Steps made of entrywise operations, shifts and sums, as C++ that goes through the images row by row.

``torch.compile`` takes a pass over memory for each shift in a chain, and some 20 s to start. Here a shift is a
delay of a few rows, which stay in the cache, or of a few slices of a volume. The ``recorder`` watches the step run
and describes it as a ``graph``; ``source``, ``pipeline`` and ``sweep`` write that out, and ``kernel`` builds and
calls it. ``cache`` keeps what was built. Any other step raises ``Unsupported``, and is left to ``torch.compile``.
"""
