"""Leave a kernel's optimisation to the outermost kernel that calls it.

Numba optimises every function and turns it into machine code, together with all that it calls. For
kernels that call each other six deep, that is most of the time spent compiling. A function compiled
by `DeferredCompiler` is only translated, so it can be called from compiled code alone.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _WithoutEnvironment:
    """A code generator that does not look a function up, which would compile it."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: only code that handles Python objects reads its environment."""


class _DeferredLibrary(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class DeferredCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *args: Any, **kwargs: Any) -> None:
        library = library or _DeferredLibrary(target.codegen(), "deferred")
        super().__init__(typing, target, library, *args, **kwargs)
