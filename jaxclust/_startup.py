"""A faster import of the package. This module imports only the standard library."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Some versions of Python start with a few hundred frozen objects; a program freezes far more.
_FROZEN_BY_PYTHON = 1_000


@contextmanager
def garbage_collection_paused() -> Iterator[None]:
    """Pause the cyclic garbage collector, and restore its state afterwards.

    Importing JAX, pandas and SciPy creates many long-lived objects and little garbage. Scanning
    them repeatedly would take about an eighth of the import's time.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            if gc.get_freeze_count() < _FROZEN_BY_PYTHON:
                # This moves the new objects to the oldest generation without scanning them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
