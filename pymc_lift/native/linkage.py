"""Machine code that calls its own copies of its callees, where Numba allows it.

Numba binds a call to whichever copy of a function was loaded first. Copies round differently,
so a seed's draws would depend on whether the kernel was just compiled or came from disk.
Preventing that takes private methods of Numba, which are used only if they are the ones that
we know. A plain compile samples the same law, and gives up only that repeatability.
"""

import logging
from types import FunctionType

from pymc_lift.native.internals import codegen, compiler

# The methods that we rely on, each with every attribute and global that its code names.
_KNOWN_LIBRARY = {
    "_finalize_final_module": """
        _finalize_dynamic_globals _verify_declare_only_symbols weakref proxy _final_module
        _CPUCodeLibrary__library _codegen _add_module finalize _finalize_specific _finalized
        config DUMP_OPTIMIZED dump name get_llvm_str DUMP_ASSEMBLY get_asm_str""",
    "_get_module_for_linking": """
        _ensure_finalized _shared_module _final_module functions is_declaration linkage ll
        Linkage external append name RuntimeError clone get_function""",
    "_ensure_finalized": "_finalized finalize",
    "enable_object_caching": "_object_caching_enabled _compiled_object _compiled",
}
_KNOWN_COMPILER = {
    "compile_extra": """
        bytecode FunctionIdentity from_function state func_id ExtractByteCode run_pass lifted
        lifted_from _compile_bytecode""",
}


def _is_known(owner: type | None, methods: dict[str, str]) -> bool:
    def names(method: str) -> set[str]:
        code = getattr(getattr(owner, method, None), "__code__", None)
        return set() if code is None else set(code.co_names)

    return all(names(method) == set(known.split()) for method, known in methods.items())


def pipeline_options() -> dict[str, type]:
    """Return the options of `numba.njit` that keep callees private, or none if that is unsafe."""
    library = getattr(codegen, "JITCodeLibrary", None)
    if not (_is_known(library, _KNOWN_LIBRARY) and _is_known(compiler.Compiler, _KNOWN_COMPILER)):
        logging.getLogger("pymc").info(
            "pymc-lift does not know this version of Numba. The posterior is unaffected, but a "
            "seed may give different draws in the process that compiles the kernel."
        )
        return {}

    class Library(codegen.JITCodeLibrary):
        def _finalize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # kept for callers, with the linkage that they need
            for function in self._final_module.functions:
                if function.linkage.name == "linkonce_odr":
                    function.linkage = "internal"
            super()._finalize_final_module()

    class Compiler(compiler.Compiler):
        def compile_extra(self, function: FunctionType) -> compiler.CompileResult:
            self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return {"pipeline_class": Compiler}
