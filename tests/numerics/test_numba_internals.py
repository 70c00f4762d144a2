"""One test for each use of numba's internals. If numba changes, the failure says what to mend."""

import ast
import importlib
import re
from functools import reduce

import numpy as np
import pytest
from llvmlite import ir
from numba import types

from helpers import ROOT

MODULE = "trackreco/numerics/numba_internals.py"
# Each private name that the module relies on, and what it is needed for.
USES = {
    "numba.core.codegen:JITCodeLibrary._optimize_functions": "_Library",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module": "_RoutineLibrary, _KernelLibrary",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module": "_RoutineLibrary",
    "numba.core.codegen:JITCodeLibrary._get_module_for_linking": "llvm_code_of",
    "numba.core.codegen:JITCodeLibrary.enable_object_caching": "_Compiler",
    "numba.core.codegen:JITCPUCodegen._pass_builder": "_Library",
    "numba.core.codegen:JITCPUCodegen._module_pass_manager": "_KernelLibrary",
    "numba.core.codegen:JITCPUCodegen.set_env": "_RoutineLibrary",
    "numba.core.compiler:Compiler.compile_extra": "_Compiler",
    "numba.core.cpu:CPUTargetOptions._nrt": "_OPTIONS",
    "numba.core.cpu:CPUTargetOptions.no_cfunc_wrapper": "_OPTIONS",
    "numba.core.cpu:CPUTargetOptions.no_cpython_wrapper": "compile_routine",
    "numba.core.dispatcher:Dispatcher.get_call_template": "_dispatcher",
    "numba.core.dispatcher:Dispatcher.compile": "cache_on_disk",
    "numba.core.compiler_lock:global_compiler_lock": "cache_on_disk",
    "numba.core.caching:NullCache.load_overload": "_StoredCode",
    "numba.core.caching:NullCache.save_overload": "_StoredCode",
    "numba.core.compiler:CompileResult._reduce": "_StoredCode",
    "numba.core.compiler:CompileResult._rebuild": "_StoredCode",
    "numba.core.codegen:JITCodeLibrary.has_dynamic_globals": "_StoredCode",
    "numba.core.serialize:dumps": "_StoredCode",
    "numba.core.runtime:rtsys.initialize": "_StoredCode",
    "numba.core.codegen:JITCPUCodegen.magic_tuple": "_variant",
    "numba.core.event:Listener": "when_compiling",
    "numba.core.typing.templates:AbstractTemplate": "replace_calls",
    "numba.core.typing.templates:infer_global": "replace_calls",
    "numba.core.cgutils:get_or_insert_function": "call_llvm",
    "numba.core.cgutils:unpack_tuple": "Emitter",
    "numba.core.cgutils:alloca_once": "Emitter",
    "numba.core.cgutils:global_constant": "Emitter",
    "numba.core.cpu:CPUContext.make_array": "Emitter",
    "numba.core.cpu:CPUContext.make_tuple": "Emitter",
    "numba.core.cpu:CPUContext.get_data_type": "Emitter",
}


@pytest.fixture
def internals():
    """It is imported late, so that the tests of names still run if the import fails."""
    return importlib.import_module("trackreco.numerics.numba_internals")


@pytest.mark.parametrize("name", USES)
def test_numba_still_has(name):
    module, _, path = name.partition(":")
    try:
        reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        pytest.fail(f"numba no longer has {name}; mend {USES[name]} in {MODULE}")


def test_no_other_module_imports_the_internals():
    for file in [*(ROOT / "trackreco").rglob("*.py"), *(ROOT / "cli").glob("*.py")]:
        nodes = list(ast.walk(ast.parse(file.read_text())))
        names = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        private = [name for name in names if re.match(r"numba\.(?!extending$|types$)", name)]
        assert not private or file == ROOT / MODULE, f"{file} imports {private}"


def test_a_routine_is_compiled_once_and_linked_into_its_kernel(internals):
    add = internals.compile_routine(lambda x, y: x + y, inline=True)
    total = internals.compile_kernel(lambda x: add(x, 1) + add(x, 2))
    assert total(10) == 23, "_RoutineLibrary and _KernelLibrary no longer link working code"
    assert len(add.signatures) == 1, "_dispatcher no longer keeps literals out of signatures"
    library = add.overloads[add.signatures[0]].library
    assert isinstance(library, internals._RoutineLibrary), "_Compiler no longer picks the library"
    code = internals.llvm_code_of(total)
    routine = add.overloads[add.signatures[0]].fndesc.llvm_func_name
    assert f"@{routine}(" not in code, "_KernelLibrary no longer inlines and drops the routines"
    assert "optnone" in code, "_PYTHON_WRAPPER no longer starts the name of the wrapper"


def test_the_options_keep_nan_and_let_kernels_divide_by_zero(internals):
    inverse = internals.compile_kernel(lambda x: (1 / x[0], np.isfinite(x[1])))
    assert inverse(np.array([0, np.nan])) == (np.inf, False), "_OPTIONS have changed their meaning"
    assert "NRT_incref" not in internals.llvm_code_of(inverse), "_nrt no longer stops the counting"


def test_calls_are_replaced_by_instructions(internals):
    def length(text):
        raise AssertionError("the Python function was called")

    def emit(emitter, _):
        return ir.IntType(64)(len(emitter.signature.args[0].literal_value))

    internals.replace_calls(length, types.int64, emit, keep_literals=True)
    assert internals.compile_kernel(lambda: length("four"))() == 4, "replace_calls is broken"
