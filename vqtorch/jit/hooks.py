"""Which of numba's private hooks are there. They save time, and loops are right without them."""

import pkgutil


def _exist(*names: str) -> bool:
    try:
        for name in names:
            pkgutil.resolve_name(f"numba.{name}")
    except (ImportError, AttributeError):
        return False
    return True


# To keep a callee as LLVM IR, and to turn off reference counting. Otherwise it is plain `njit`.
CAN_LINK = _exist(
    "core.codegen:JITCodeLibrary._optimize_functions",
    "core.codegen:JITCodeLibrary._optimize_final_module",
    "core.codegen:JITCodeLibrary._finalize_final_module",
    "core.compiler:Flags.no_compile",
    "core.compiler:Flags.nrt",
    "core.compiler:compile_extra",
    "core.cpu:CPUContext.add_linking_libs",
    "core.cpu:CPUContext.call_internal",
    "core.cpu:CPUTargetOptions._nrt",
    "core.cpu:CPUTargetOptions.no_cfunc_wrapper",
    "core.cpu:CPUTargetOptions.no_cpython_wrapper",
    "core.cpu:CPUTargetOptions.parse_as_flags",
    "core.registry:cpu_target",
)

# To keep machine code on disk. Otherwise each process compiles what it calls.
CAN_STORE = _exist(
    "core.caching:NullCache.load_overload",
    "core.caching:NullCache.save_overload",
    "core.codegen:JITCPUCodegen.magic_tuple",
    "core.compiler:CompileResult._rebuild",
    "core.compiler:CompileResult._reduce",
    "core.registry:cpu_target",
    "core.runtime:rtsys.initialize",
    "core.serialize:dumps",
    "misc.appdirs:user_cache_dir",
)
