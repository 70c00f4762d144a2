"""All that trackreco does with the parts of numba that are not public.

Any release of numba may change those, so pyproject.toml bounds its version. When the bound is
raised, tests/numerics/test_numba_internals.py says which of the uses below has broken.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeAlias

import llvmlite
import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils, codegen, compiler, event, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from trackreco.numerics.kernel_cache import KernelStore

# Neither numba nor llvmlite has type annotations, so these names say what is meant.
Dispatcher: TypeAlias = Any  # A function that numba compiles when it is called.
NumbaType: TypeAlias = Any
Signature: TypeAlias = Any  # The numba types of a function's result and arguments.
LlvmType: TypeAlias = Any
LlvmValue: TypeAlias = Any

_OPTIONS = {
    "fastmath": {"contract"},  # All of fastmath would let NaN pass isfinite.
    "error_model": "numpy",  # Python's would raise on 1/0.
    "_nrt": False,  # Counting references is slow. Without it, kernels cannot allocate.
    "no_cfunc_wrapper": True,
}
_LITERALS = types.IntegerLiteral, types.BooleanLiteral
_PYTHON_WRAPPER = "_ZN7cpython"  # The prefix of the function that unpacks Python's arguments.


def compile_routine(function: Callable[..., Any], inline: bool) -> Dispatcher:
    """Returns a function that only compiled code can call."""
    return _dispatcher(function, inline, no_cpython_wrapper=True, pipeline_class=_RoutineCompiler)


def compile_kernel(function: Callable[..., Any]) -> Dispatcher:
    """Returns a function that Python can call, and that releases the GIL."""
    return _dispatcher(function, False, nogil=True, pipeline_class=_KernelCompiler)


def _dispatcher(function: Callable[..., Any], inline: bool, **options: Any) -> Dispatcher:
    """Returns a dispatcher that does not compile the function anew for each literal argument."""
    # Unless `forceinline` is stated, numba takes it from the first caller.
    dispatcher = numba.njit(forceinline=inline, **options, **_OPTIONS)(function)
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, keywords: template_for(
        tuple(kind.literal_type if isinstance(kind, _LITERALS) else kind for kind in kinds),
        keywords,
    )
    return dispatcher


# numba optimises each function by itself, and again inside every function that calls it. The
# classes below have LLVM optimise each kernel once, as a whole, and no routine by itself.


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of one function, with few optimisations before it is linked."""

    def _optimize_functions(self, module: Any) -> None:
        """Does just enough that a routine is small before it is inlined."""
        module.data_layout = self._codegen._data_layout
        passes, builder = llvm.create_new_module_pass_manager(), self._codegen._pass_builder()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, builder)


class _RoutineLibrary(_Library):
    """The LLVM code of a routine, which is only ever linked into kernels."""

    def _optimize_final_module(self) -> None:
        """Leaves the optimisation to the kernel."""

    def _finalize_final_module(self) -> None:
        """Skips the generation of machine code."""
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """Ignores the Python environment, which a routine does not need and cannot store."""
        return SimpleNamespace(set_env=lambda *_: None)


class _KernelLibrary(_Library):
    """The LLVM code of a kernel, with all the routines that it calls."""

    def _optimize_final_module(self) -> None:
        """Optimises everything once, apart from the wrapper that Python calls."""
        for function in self.get_defined_functions():
            if function.linkage.name == "linkonce_odr":  # It is a routine that was linked in.
                function.linkage = "internal"
            elif function.name.startswith(_PYTHON_WRAPPER):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """numba's own compiler, with one of the libraries above."""

    library: type[_Library]

    def compile_extra(self, function: Any) -> Any:
        """Compiles a function into a new library."""
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _RoutineCompiler(_Compiler):
    """The compiler of routines."""

    library = _RoutineLibrary


class _KernelCompiler(_Compiler):
    """The compiler of kernels."""

    library = _KernelLibrary


def cache_on_disk(dispatcher: Dispatcher, store: KernelStore) -> None:
    """Keeps a kernel's machine code in a store, in place of numba's own cache.

    That one must be writable, and trusts its files.
    """
    dispatcher._cache = _StoredCode(store)
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Signature) -> Any:
        with global_compiler_lock, store.locked():  # In the other order, threads could jam.
            return compile_now(signature)

    dispatcher.compile = compile_in_turn


class _StoredCode(caching.NullCache):  # type: ignore[misc]
    """What a dispatcher asks for a kernel's machine code before it compiles any."""

    def __init__(self, store: KernelStore) -> None:
        self.store = store

    def load_overload(self, signature: Signature, context: Any) -> Any:
        """Returns the stored code, or None. It does not set up the compiler, which is slow."""
        if (pickled := self.store.load(_variant(signature, context.codegen()))) is None:
            return None
        rtsys.initialize(context)
        stored_signature, code = pickle.loads(pickled)
        is_same = stored_signature == signature
        return compiler.CompileResult._rebuild(context, *code) if is_same else None

    def save_overload(self, signature: Signature, compiled: Any) -> None:
        """Stores code that has just been compiled, unless it holds addresses of this process."""
        if not compiled.library.has_dynamic_globals:
            pickled = serialize.dumps((signature, compiled._reduce()))
            self.store.save(_variant(signature, compiled.codegen), pickled)


def _variant(signature: Signature, generator: Any) -> str:
    """Returns all that a kernel's machine code depends on besides its source."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    return f"{signature} {generator.magic_tuple()} {versions}"


def when_compiling(announce: Callable[[], None]) -> None:
    """Calls `announce` once, if and when anything has to be compiled."""
    once = cache(announce)

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            once()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def llvm_code_of(dispatcher: Dispatcher) -> str:
    """Returns the optimised LLVM code of a kernel that has run, even if it came from the cache."""
    return str(dispatcher.overloads[dispatcher.signatures[0]].library._get_module_for_linking())


class Emitter:
    """Writes LLVM instructions at one call within a function that numba is compiling."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Signature) -> None:
        self._context, self.builder, self.signature = context, builder, signature

    def cast(self, value: LlvmValue, source: NumbaType, target: NumbaType) -> LlvmValue:
        """Converts a value from one numba type to another."""
        return self._context.cast(self.builder, value, source, target)

    def make_tuple(self, kind: NumbaType, members: Sequence[LlvmValue]) -> LlvmValue:
        """Joins values into a tuple of the given type."""
        return self._context.make_tuple(self.builder, kind, members)

    def unpack_tuple(self, value: LlvmValue) -> list[LlvmValue]:
        """Returns the members of a tuple."""
        return list(cgutils.unpack_tuple(self.builder, value))

    def array_data(self, kind: NumbaType, array: LlvmValue) -> LlvmValue:
        """Returns a pointer to the first element of an array."""
        return self._context.make_array(kind)(self._context, self.builder, array).data

    def pointer_at(self, address: LlvmValue, offset: int, pointee: LlvmType) -> LlvmValue:
        """Returns a pointer to the place that is `offset` bytes beyond an address."""
        start = self.builder.bitcast(address, cgutils.voidptr_t)
        moved = self.builder.gep(start, [cgutils.intp_t(offset)])
        return self.builder.bitcast(moved, pointee.as_pointer())

    def memory_type(self, kind: NumbaType) -> LlvmType:
        """Returns the LLVM type that a value has in memory."""
        return self._context.get_data_type(kind)

    def register_type(self, kind: NumbaType) -> LlvmType:
        """Returns the LLVM type that a value has in a variable."""
        return self._context.get_value_type(kind)

    def allocate(self, kind: LlvmType) -> LlvmValue:
        """Reserves a place on the stack, once for the whole function, and returns its address."""
        return cgutils.alloca_once(self.builder, kind)

    def constant(self, name: str, value: LlvmValue) -> LlvmValue:
        """Returns the address of a constant."""
        return cgutils.global_constant(self.builder, name, value)


def call_llvm(builder: ir.IRBuilder, name: str, result: LlvmType, *values: LlvmValue) -> LlvmValue:
    """Calls one of LLVM's own functions, such as `llvm.sqrt.f64`."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def replace_calls(
    function: Callable[..., Any],
    signature_for: Callable[..., Signature],
    emit: Callable[..., LlvmValue],
    keep_literals: bool = False,
) -> None:
    """Has numba put LLVM instructions in place of each call of a Python function.

    `signature_for` takes the numba types of the arguments. `emit` takes an `Emitter` and their
    values, and returns that of the result. With `keep_literals`, the type of a literal argument
    tells its value.
    """

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key, prefer_literal = function, keep_literals

        def generic(self, kinds: Sequence[NumbaType], keywords: Any) -> Signature:
            return signature_for(*(kinds if keep_literals else map(types.unliteral, kinds)))

    def lower(context: Any, builder: Any, signature: Signature, values: Any) -> LlvmValue:
        result = emit(Emitter(context, builder, signature), *values)
        return context.get_dummy_value() if result is None else result

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(lower)
