"""Variants of numba's compiler that shorten the time to compile a kernel.

By default numba turns every function that a kernel calls (a helper) into machine code. It then
copies the helper's LLVM code into the caller, and optimises and translates it again, although only
the outermost copy ever runs. Here a helper is kept as unoptimised LLVM code, and is optimised as
part of the kernel that Python calls. The decorators in jit.py choose among the compilers.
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

# Prefixes of LLVM symbols: that of a function's environment (numba's record of the Python objects
# that it uses), and those of the wrappers through which Python and C call it.
_ENVIRONMENT_PREFIX, _WRAPPER_PREFIXES = "_ZN08NumbaEnv", ("_ZN7cpython", "cfunc.")
# The prefix of the LLVM symbol of any function in this package.
_PACKAGE_PREFIX = "_ZN9bayeswave"


class _DeferredLibrary(JITCodeLibrary):
    """The LLVM code of one function.

    If only compiled code can call the function, its optimisation and its translation to machine
    code are deferred to its callers.
    """

    _final_module: Any
    #: The LLVM attributes to give the function, such as "noinline".
    attributes: tuple[str, ...] = ()
    #: If the function is deferred: its LLVM module, without the functions that it calls.
    deferred_module: Any = None
    #: If the function is deferred: the libraries of all that it calls, directly or not.
    dependencies: Sequence[Any] = ()
    _linking_libraries: list[Any]
    _shared_module: Any

    def add_ir_module(self, module: Any) -> None:
        """Add LLVM code, after setting `attributes` on the functions of this package in it."""
        for function in module.functions:
            if not function.is_declaration and function.name.startswith(_PACKAGE_PREFIX):
                function.attributes.update(self.attributes)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Skip numba's passes over each function, since those over the module repeat them."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise the module in one round, if the function has `attributes`.

        numba runs two rounds, and removes needless reference counting between them. The functions
        that have attributes are compiled without reference counting, so one round is enough.
        """
        passes = self._codegen._module_pass_manager() if self.attributes else None
        if isinstance(passes, tuple):  # before numba 0.62 it is a manager of another kind
            manager, builder = passes
            manager.run(self._final_module, builder)
        else:
            super()._optimize_final_module()

    def _get_module_for_linking(self) -> Any:
        """Return the module with all its dependencies linked in.

        A caller from another compiler, such as PyTensor's, does not know about `dependencies`.
        """
        if self.deferred_module is not None and self._shared_module is None:
            self._shared_module = self.deferred_module.clone()
            _link_into(self._shared_module, self.dependencies)
        return super()._get_module_for_linking()

    def finalize(self) -> None:
        """Compile the function if Python or C can call it, and otherwise defer it."""
        module = self._final_module
        environments = [
            variable.name
            for variable in module.global_variables
            if variable.name.startswith(_ENVIRONMENT_PREFIX)
        ]
        # Each library is listed once, after all its callers, since LLVM links only the functions
        # that the code linked so far refers to.
        callees = [
            library
            for callee in self._linking_libraries
            for library in (callee, *getattr(callee, "dependencies", ()))
        ]
        dependencies, self._linking_libraries = list(dict.fromkeys(reversed(callees)))[::-1], []
        if not environments or any(
            function.name.startswith(_WRAPPER_PREFIXES) for function in module.functions
        ):
            _link_into(module, dependencies)
            super().finalize()
            return
        self._finalized, self.dependencies = True, dependencies
        self.deferred_module, self._shared_module = super()._get_module_for_linking(), None
        # numba writes to a function's environment after compiling it. So a stub that defines only
        # the environments is compiled in place of the function.
        lines = (f'@"{name}" = common global i8* null' for name in environments)
        self._final_module = binding.parse_assembly("\n".join(lines))
        self._final_module.triple, self._final_module.data_layout = (
            module.triple,
            module.data_layout,
        )
        self._finalize_final_module()


def _link_into(module: Any, libraries: Sequence[Any]) -> None:
    """Copy the code of `libraries` into `module`, in their order."""
    for library in libraries:
        deferred_module = getattr(library, "deferred_module", None)
        module.link_in(deferred_module or library._get_module_for_linking(), preserve=True)


class QuickCompiler(Compiler):
    """A ``pipeline_class`` for numba that defers the compilation of helpers to their callers."""

    #: Whether LLVM may unroll loops.
    unrolls = True
    #: The LLVM attributes to give the compiled function.
    attributes: tuple[str, ...] = ()

    def compile_extra(self, func: Any) -> Any:
        """Compile `func`, and everything that it calls, into a `_DeferredLibrary` each."""
        codegen = self.state.targetctx.codegen()
        with _patched_codegen(codegen, self.unrolls):
            self.state.library = library = codegen.create_library(func.__qualname__)
            library.attributes = self.attributes
            library.enable_object_caching()
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        """Set the flags that a helper is compiled under to those of a function without a wrapper.

        numba keeps one copy of a helper for each set of its callers' flags. With the same flags for
        all callers, the helper is compiled once.
        """
        ConfigStack().top().no_cpython_wrapper = True
        return super().define_pipelines()


class SamplerCompiler(QuickCompiler):
    """A compiler that does not unroll loops.

    Unrolling a sampler's many short loops doubles the time to compile, and they run no faster.
    """

    unrolls = False


class VectorCompiler(SamplerCompiler):
    """A compiler for a function that is never inlined, so that its loops are optimised once."""

    attributes: tuple[str, ...] = ("noinline",)


class ScalarCompiler(SamplerCompiler):
    """A compiler for a function that is neither inlined nor vectorised.

    Vectorising slows short loops down. LLVM leaves it out when it optimises for size.
    """

    attributes = ("noinline", "optsize")


class InlineCompiler(SamplerCompiler):
    """A compiler for a function that is inlined into every caller."""

    attributes = ("alwaysinline",)


@contextmanager
def _patched_codegen(codegen: Any, unrolls: bool) -> Iterator[None]:
    """Within the block, make numba's code generator use `_DeferredLibrary`.

    Loop unrolling is turned off unless `unrolls`. numba holds its global compiler lock meanwhile,
    so code that other threads compile is not affected. A nested block undoes only what it set.
    """
    overrides: dict[str, Any] = {"_library_class": _DeferredLibrary}
    if not unrolls:
        overrides["_pass_builder"] = partial(_passes_without_unrolling, codegen)
    overrides = {name: value for name, value in overrides.items() if name not in vars(codegen)}
    gc_was_enabled = gc.isenabled()
    vars(codegen).update(overrides)
    gc.disable()  # the compiler's many small objects set off one full collection after another
    try:
        yield
    finally:
        for name in overrides:
            vars(codegen).pop(name, None)
        if gc_was_enabled:
            gc.enable()


def _passes_without_unrolling(
    codegen: Any, opt: int = 2, loop_vectorize: bool = True, **_: Any
) -> Any:
    """Stand in for numba's ``_pass_builder``, with loop unrolling turned off."""
    options = binding.create_pipeline_tuning_options(speed_level=int(opt))
    options.loop_vectorization, options.loop_unrolling = loop_vectorize, False
    return binding.create_pass_builder(codegen._tm, options)
