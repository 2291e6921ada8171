"""One cache, of bounded total size, for every table that depends on sizes alone."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

CAPACITY = 256 * 2**20
"""Bytes that the cached tables may take together. The least recently used go first."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_tables: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
_lock = threading.RLock()


def cached_bytes() -> int:
    """The total size of the cached tables."""
    return sum(size for _, size in _tables.values())


def cached(build: _Function) -> _Function:
    """Cache a function of hashable positional arguments that returns concrete arrays."""

    @functools.wraps(build)
    def lookup(*args: Any) -> Any:
        key = (build, args)
        with _lock:
            if key in _tables:
                _tables.move_to_end(key)
                return _tables[key][0]
            table = build(*args)
            size = sum(a.nbytes for a in jax.tree.leaves(table))
            if size <= CAPACITY:
                _tables[key] = table, size
            while cached_bytes() > CAPACITY:
                _tables.popitem(last=False)
            return table

    return cast(_Function, lookup)
