"""Keeping NumPy's and SciPy's BLAS to one thread each, while they take turns on small matrices.

Each has its own pool, whose threads spin after a call and starve the other's. That made a search
up to six times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)
_owner = threading.Lock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, and only the thread that set it can lift it.

    So one caller at a time sets it, and those that overlap with that one leave it alone.
    """
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _owner.release()
