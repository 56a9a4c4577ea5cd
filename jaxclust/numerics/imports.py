"""Import a library when a kernel first needs it."""

from __future__ import annotations

import functools
import importlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxclust.numerics.rules import own_rules


@functools.cache
def late_import(name: str) -> Any:
    """Import and return the module `name`.

    Importing BlackJAX starts JAX, after which users could no longer set its devices or hosts, and
    it and NumPyro take seconds. Another thread does the import because the caller may be tracing,
    which would turn the library's constants into tracers.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(own_rules()(importlib.import_module), name).result()
