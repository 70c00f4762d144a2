"""Spares numba from optimising a routine, and from making machine code of it, on its own.

Only the kernel that it is linked into ever runs. Without this, a part is compiled again inside
each routine above it, which takes several times as long.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """It has no machine code in which to store its Python environment, and needs none."""
        return SimpleNamespace(set_env=lambda *_: None)


class PartCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
