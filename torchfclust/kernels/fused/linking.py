"""Shorten compilation by optimising a kernel's helper functions only as part of the kernel.

Numba optimises each function, with all that it calls, and makes machine code of it. For a function
that only compiled code calls, that work is thrown away and done again in each caller.
"""

from typing import Any

from numba.core import codegen, compiler


class _Part(codegen.JITCodeLibrary):
    """A code library that gives its callers unoptimised LLVM code, and keeps no machine code."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                # Several callers may then hold a copy, and the optimiser drops an unused one.
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()
        super()._optimize_final_module()


class PartCompiler(compiler.Compiler):
    """A `pipeline_class` for functions that Python never calls."""

    def compile_extra(self, function: Any) -> Any:
        library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        # These are private to Numba. Without them it compiles as usual, which only takes longer.
        if hasattr(library, "_final_module") and hasattr(library, "_shared_module"):
            self.state.library = library
        return super().compile_extra(function)
