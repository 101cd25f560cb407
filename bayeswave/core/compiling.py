"""Compiling a kernel quickly, mostly by optimising each of its helpers only once.

numba turns every function that a kernel calls into machine code, then copies its LLVM code into the
caller and does both again. Only the outermost copy ever runs.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack

# How the symbols of a function's environment, and of its ways in from Python and from C, begin.
_ENVIRONMENT, _ENTRIES = "_ZN08NumbaEnv", ("_ZN7cpython", "cfunc.")


class _Library(JITCodeLibrary):
    """The code of one function. If only compiled code can call it, it is left to its callers."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module repeat these, so only their set-up is kept."""
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        module = self._final_module
        environments = [v.name for v in module.global_variables if v.name.startswith(_ENVIRONMENT)]
        if not environments or any(f.name.startswith(_ENTRIES) for f in module.functions):
            super().finalize()
            return
        for library in dict.fromkeys(self._linking_libraries):
            module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True
        self._get_module_for_linking()
        # numba writes to a function's environment once it is compiled, so that much must exist.
        lines = (f'@"{name}" = common global i8* null' for name in environments)
        self._final_module = binding.parse_assembly("\n".join(lines))
        self._final_module.triple, self._final_module.data_layout = (
            module.triple,
            module.data_layout,
        )
        self._finalize_final_module()


class QuickCompiler(Compiler):
    """A ``pipeline_class`` for numba, under which all that a kernel calls is a `_Library`."""

    unrolls, vectorises = True, True

    def compile_extra(self, func: Any) -> Any:
        with _quickly(self.state.targetctx.codegen(), self.unrolls, self.vectorises):
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        """numba files a helper under its caller's flags. With a helper's own, it is made once."""
        ConfigStack().top().no_cpython_wrapper = True
        return super().define_pipelines()


class SamplerCompiler(QuickCompiler):
    """A sampler's many short loops compile half as fast when unrolled, and run no faster."""

    unrolls = False


class ScalarCompiler(SamplerCompiler):
    """Loops over a state of a few entries are slowed down by being vectorised."""

    vectorises = False


@contextmanager
def _quickly(codegen: Any, unrolls: bool, vectorises: bool) -> Iterator[None]:
    """numba holds its compiler's lock meanwhile, so nobody else's code meets these settings."""
    changes: dict[str, Any] = {"_library_class": _Library}
    if not unrolls:
        changes["_pass_builder"] = partial(_passes_without_unrolling, codegen, vectorises)
    collecting = gc.isenabled()
    vars(codegen).update(changes)
    gc.disable()  # the compiler's many small objects set off one full collection after another
    try:
        yield
    finally:
        for name in changes:
            vars(codegen).pop(name, None)
        if collecting:
            gc.enable()


def _passes_without_unrolling(
    codegen: Any, vectorises: bool, opt: int = 2, loop_vectorize: bool = True, **_: Any
) -> Any:
    options = binding.create_pipeline_tuning_options(speed_level=int(opt))
    options.loop_vectorization, options.loop_unrolling = loop_vectorize and vectorises, False
    return binding.create_pass_builder(codegen._tm, options)
