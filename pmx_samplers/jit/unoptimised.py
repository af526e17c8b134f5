"""Optimise a kernel once, as a part of the one that Python calls.

Numba optimises each function and makes machine code of it, and does both again for each caller up
the chain. So kernels, and the parts of NumPy that they use, are only translated to
unoptimised LLVM IR, for a caller to take in. What Python calls is a shell around that.
"""

import gc
import inspect
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import llvmlite.binding
from numba import types
from numba.core import bytecode, codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock

from pmx_samplers.jit.interrupts import for_python, uninterrupted


class Kernel(registry.CPUDispatcher):
    """To Python an ordinary Numba function. Compiled code sees its unoptimised IR."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._options, self._compiler.py_func = options, _shell(function, self)

    def compile(self, signature: Any) -> Any:
        with compiling():
            return super().compile(signature)

    @cached_property
    def _unoptimised(self) -> Any:
        options = self._options | {"no_cpython_wrapper": True}
        return registry.CPUDispatcher(
            self.py_func, targetoptions=options, pipeline_class=_UnoptimisedCompiler
        )

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._unoptimised)


def _shell(function: Callable[..., Any], kernel: Kernel) -> Callable[..., Any]:
    parameters = inspect.signature(function).parameters.values()
    names = ", ".join("*" * (p.kind == p.VAR_POSITIONAL) + p.name for p in parameters)
    known = {"_unoptimised": kernel, "_for_python": for_python, "__name__": __name__}
    return eval(f"lambda {names}: _for_python(_unoptimised({names}))", known)


class _UnoptimisedCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        generator = self.state.targetctx.codegen()
        usual, generator._library_class = generator._library_class, _UnoptimisedLibrary
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class = usual


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """Holds its own function alone, until a library that is optimised takes it in."""

    _final_module: Any

    def finalize(self) -> None:
        """Of all its symbols, Numba needs only the one where it stores its environment."""
        names = [x.name for x in self._final_module.global_variables if "NumbaEnv" in x.name]
        text = "\n".join(f'@"{name}" = common global i8* null' for name in names)
        self._codegen._add_module(llvmlite.binding.parse_assembly(text))
        self._own, self._finalized = self._final_module, True

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _get_module_for_linking(self) -> Any:
        if self._final_module is self._own:
            self._final_module, libraries = self._own.clone(), [self]
            for library in libraries:
                if isinstance(library, _UnoptimisedLibrary):
                    callees = dict.fromkeys(library._linking_libraries)
                    libraries += [x for x in callees if x not in libraries]
            modules = [x._own for x in libraries[1:] if isinstance(x, _UnoptimisedLibrary)]
            # These come last, since they give only the functions that are missed so far.
            finished = [x for x in libraries if not isinstance(x, _UnoptimisedLibrary)]
            for module in modules + [x._get_module_for_linking() for x in finished]:
                self._final_module.link_in(module, preserve=True)
        return super()._get_module_for_linking()


@contextmanager
def compiling() -> Iterator[None]:
    """Around all that makes or loads machine code. No other thread compiles meanwhile.

    Numba tells symbols apart by a count that starts anew in each process, so in code that two
    processes cached, one function could take another's place. Ours are numbered at random.
    """
    identity, ours = bytecode.FunctionIdentity, iter(partial(secrets.randbits, 64), None)
    with uninterrupted(), global_compiler_lock, without_collection():
        usual, identity._unique_ids = identity._unique_ids, ours
        try:
            yield
        finally:
            if identity._unique_ids is ours:  # PyTensor sets its own when its backend is imported
                identity._unique_ids = usual


@contextmanager
def without_collection() -> Iterator[None]:
    """Compilers make many objects, and each collection would go through all of PyMC's as well."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
