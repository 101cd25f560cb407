"""The disk cache of compiled kernels.

numba's own cache has an index that points to numbered files of machine code, and writes the index
first. If the second write fails, the index points to another kernel's code. This cache has no
index. Each file holds a SHA-256 checksum, and then a pickle of what the kernel was compiled from
and of its machine code. If a file is stale, damaged or cannot be written, the kernel is compiled
again.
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
    """A cache with one file for each signature (tuple of argument types) of a kernel."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._source_stamp = self._impl.locator.get_source_stamp()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load the kernel for a signature. If that fails, announce that it will be compiled."""
        compiled = super().load_overload(sig, target_context)
        if compiled is None:
            say_compiling()
        return compiled

    def _load_overload(self, sig: Any, target_context: Any) -> Any:
        """Read the kernel from its file, or return None if that is absent, damaged or stale."""
        codegen = target_context.codegen()
        try:
            content = self._file_for(sig, codegen).read_bytes()
        except OSError:
            return None
        checksum, pickled = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(pickled).digest():
            return None
        try:
            stored_key, code = pickle.loads(pickled)
        except (ImportError, AttributeError):  # it names a class that has since moved
            return None
        if stored_key != self._cache_key(sig, codegen):
            return None
        return self._impl.rebuild(target_context, code)

    def _save_overload(self, sig: Any, data: Any) -> None:
        """Write the compiled kernel atomically. A failure to write is ignored."""
        if not self._impl.check_cachable(data):
            return
        pickled = dumps((self._cache_key(sig, data.codegen), self._impl.reduce(data)))
        file = self._file_for(sig, data.codegen)
        temporary = file.with_name(f"{uuid.uuid4().hex}.part")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            temporary.replace(file)
        except OSError:  # the disk is full, or the folder is not writable
            with suppress(OSError):
                temporary.unlink()

    def _cache_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        """Identify everything that went into the machine code. A file is valid if this matches."""
        return *self._index_key(sig, codegen), self._source_stamp, fingerprint(self._kernel)

    def _file_for(self, sig: Any, codegen: Any) -> Path:
        """Name the file for this kernel, signature, processor and version of numba."""
        variant = repr((sig, codegen.magic_tuple(), numba.__version__))
        digest = hashlib.sha256(variant.encode()).hexdigest()[:12]
        return Path(self._cache_path, f"{self._impl.filename_base}.{digest}.nbc")


class PlainKernelCache(KernelCache):
    """A cache that loads a kernel without importing numba's compiler.

    Before its first load, numba imports its whole compiler and SciPy, which takes 0.3 s. Machine
    code that only loops and allocates needs nothing but numba's runtime.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError):  # numba's internals differ: load in the usual way
            return super().load_overload(sig, target_context)
