"""Keeping NumPy's and SciPy's BLAS to one thread each, while they take turns on small matrices.

Each has its own pool, whose threads spin after a call and starve the other's. That made a search
up to six times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last caller to leave is the one to lift it."""
    with _lock:
        _limits.append(_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
