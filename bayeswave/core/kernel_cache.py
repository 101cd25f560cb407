"""The files in which compiled kernels wait for the next process.

numba's own cache has an index that points to numbered files of machine code, and writes the index
first. If the second write fails, the index points to another kernel's code. Here each file stands
alone, says what it was compiled from, and has a checksum. One that is stale, damaged or cannot be
written only means compiling again.
"""

import hashlib
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from bayeswave.core.fingerprint import fingerprint
from bayeswave.core.progress import say_compiling

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """One file for each signature of a kernel, valid under the fingerprint of all that it uses."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._source_stamp = self._impl.locator.get_source_stamp()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None:
            say_compiling()
        return found

    def _load_overload(self, sig: Any, target_context: Any) -> Any:
        codegen = target_context.codegen()
        try:
            content = self._file_for(sig, codegen).read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(pickled).digest():
            return None
        try:
            origin, code = pickle.loads(pickled)
        except (ImportError, AttributeError):  # it names a class that has since moved
            return None
        if origin != self._origin(sig, codegen):
            return None
        return self._impl.rebuild(target_context, code)

    def _save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        pickled = dumps((self._origin(sig, data.codegen), self._impl.reduce(data)))
        file = self._file_for(sig, data.codegen)
        scratch = file.with_name(f"{uuid.uuid4().hex}.part")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            scratch.replace(file)
        except OSError:  # the disk is full, or the folder is not ours
            with suppress(OSError):
                scratch.unlink()

    def _origin(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        """Everything that went into the machine code."""
        return *self._index_key(sig, codegen), self._source_stamp, fingerprint(self._kernel)

    def _file_for(self, sig: Any, codegen: Any) -> Path:
        variant = repr((sig, codegen.magic_tuple(), numba.__version__))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:12]
        return Path(self._cache_path, f"{self._impl.filename_base}.{digest}.nbc")


class PlainKernelCache(KernelCache):
    """Before its first load, numba imports its whole compiler and SciPy, which takes 0.3 s.

    Machine code that only loops and allocates needs none of that, just the runtime.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError):  # numba's own way is always right
            return super().load_overload(sig, target_context)
