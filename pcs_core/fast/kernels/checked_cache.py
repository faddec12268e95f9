"""Numba's cache, made to heal when it is damaged. This leans on Numba's private names."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize


class _CheckedFiles(caching.IndexDataCacheFile):
    """Machine code is saved with its key and a checksum, and is run only if both are right.

    Two processes that save at once can leave one's key pointing at the other's code.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = serialize.dumps((key, data))
        super().save(key, (zlib.crc32(entry), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if zlib.crc32(entry) != checksum:
            return None
        saved_key, data = pickle.loads(entry)
        return data if saved_key == key else None


class CheckedCache(caching.FunctionCache):
    """Whatever is wrong with it costs a compilation, and not the run."""

    def __init__(self, function: Callable[..., Any], if_unsaved: Callable[[], None]) -> None:
        super().__init__(function)
        self.if_unsaved = if_unsaved
        self._cache_file: Any
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        with suppress(Exception):
            self.flush()

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            self.if_unsaved()
