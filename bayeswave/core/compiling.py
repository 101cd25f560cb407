"""Compiling a kernel quickly, mostly by optimising each of its helpers only once.

numba turns every function that a kernel calls into machine code, then copies its LLVM code into the
caller and does both again. Only the outermost copy ever runs.
"""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.targetconfig import ConfigStack

# How the symbols of a function's environment, and of its ways in from Python and from C, begin.
_ENVIRONMENT, _ENTRIES = "_ZN08NumbaEnv", ("_ZN7cpython", "cfunc.")
# How the symbol of one of our functions begins.
_OURS = "_ZN9bayeswave"


class _Library(JITCodeLibrary):
    """The code of one function. If only compiled code can call it, it is left to its callers."""

    _final_module: Any
    #: LLVM's attributes for the function.
    attributes: tuple[str, ...] = ()
    #: For a function that is left to its callers: its own code, and the libraries that it needs.
    own_code: Any = None
    needed: Sequence[Any] = ()
    _linking_libraries: list[Any]
    _shared_module: Any

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and function.name.startswith(_OURS):
                function.attributes.update(self.attributes)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module repeat these, so only their set-up is kept."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """numba optimises twice, and drops needless reference counts in between.

        Once is enough for a kernel that counts none in its loops.
        """
        passes = self._codegen._module_pass_manager() if self.attributes else None
        if isinstance(passes, tuple):  # before numba 0.62 it is a manager of another kind
            manager, builder = passes
            manager.run(self._final_module, builder)
        else:
            super()._optimize_final_module()

    def _get_module_for_linking(self) -> Any:
        """A caller that another compiler makes, such as PyTensor's, needs the helpers linked in."""
        if self.own_code is not None and self._shared_module is None:
            self._shared_module = self.own_code.clone()
            _link(self._shared_module, self.needed)
        return super()._get_module_for_linking()

    def finalize(self) -> None:
        module = self._final_module
        environments = [v.name for v in module.global_variables if v.name.startswith(_ENVIRONMENT)]
        # A caller comes before all that it calls, since LLVM links only what is needed so far.
        calls = [
            one for own in self._linking_libraries for one in (own, *getattr(own, "needed", ()))
        ]
        needed, self._linking_libraries = list(dict.fromkeys(reversed(calls)))[::-1], []
        if not environments or any(f.name.startswith(_ENTRIES) for f in module.functions):
            _link(module, needed)
            super().finalize()
            return
        self._finalized, self.needed = True, needed
        self.own_code, self._shared_module = super()._get_module_for_linking(), None
        # numba writes to a function's environment once it is compiled, so that much must exist.
        lines = (f'@"{name}" = common global i8* null' for name in environments)
        self._final_module = binding.parse_assembly("\n".join(lines))
        self._final_module.triple, self._final_module.data_layout = (
            module.triple,
            module.data_layout,
        )
        self._finalize_final_module()


def _link(module: Any, libraries: Sequence[Any]) -> None:
    for library in libraries:
        own_code = getattr(library, "own_code", None)
        module.link_in(own_code or library._get_module_for_linking(), preserve=True)


class QuickCompiler(Compiler):
    """A ``pipeline_class`` for numba, under which all that a kernel calls is a `_Library`."""

    unrolls = True
    attributes: tuple[str, ...] = ()

    def compile_extra(self, func: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        with _quickly(codegen, self.unrolls):
            self.state.library = library = codegen.create_library(func.__qualname__)
            library.attributes = self.attributes
            library.enable_object_caching()
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        """numba files a helper under its caller's flags. With a helper's own, it is made once."""
        ConfigStack().top().no_cpython_wrapper = True
        return super().define_pipelines()


class SamplerCompiler(QuickCompiler):
    """A sampler's many short loops compile half as fast when unrolled, and run no faster."""

    unrolls = False


class VectorCompiler(SamplerCompiler):
    """For a function that stays apart from its callers, so that it is optimised only once."""

    attributes: tuple[str, ...] = ("noinline",)


class ScalarCompiler(SamplerCompiler):
    """Short loops are slowed down by being vectorised, which LLVM leaves out to save space."""

    attributes = ("noinline", "optsize")


class InlineCompiler(SamplerCompiler):
    """For a function that becomes a part of each caller."""

    attributes = ("alwaysinline",)


@contextmanager
def _quickly(codegen: Any, unrolls: bool) -> Iterator[None]:
    """numba holds its compiler's lock meanwhile, so nobody else's code meets these settings."""
    changes: dict[str, Any] = {"_library_class": _Library}
    if not unrolls:
        changes["_pass_builder"] = partial(_passes_without_unrolling, codegen)
    changes = {name: value for name, value in changes.items() if name not in vars(codegen)}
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
    codegen: Any, opt: int = 2, loop_vectorize: bool = True, **_: Any
) -> Any:
    options = binding.create_pipeline_tuning_options(speed_level=int(opt))
    options.loop_vectorization, options.loop_unrolling = loop_vectorize, False
    return binding.create_pass_builder(codegen._tm, options)
