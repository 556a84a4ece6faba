"""SciPy's BLAS and LAPACK for kernels, with Fortran's arguments, on blocks given by `address`.

The routines are linked by name, since numba cannot cache a kernel that holds a raw pointer. Each
call is written straight into its kernel, which compiles several times as fast as a wrapper would.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

RIGHT, PLAIN, TRANSPOSED, LOWER = map(ord, "RNTL")
# A character, an integer, a double and an address.
_KINDS = {"c": types.int8, "i": types.int32, "d": types.float64, "a": types.intp}


def _link(library: str, name: str, kinds: str) -> Any:
    """The routine, for arguments of these `_KINDS`. It gives LAPACK's ``info``, or else zero."""
    symbol = f"xspde_{name}"
    found = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, found)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, pointers = cgutils.unpack_tuple(builder, arguments[0]), []
        for kind, value, given in zip(kinds, values, signature.args[0], strict=True):
            value = context.cast(builder, value, given, _KINDS[kind])
            if kind == "a":
                pointers.append(builder.inttoptr(value, cgutils.voidptr_t))
            else:  # Fortran takes every argument by reference.
                pointers.append(cgutils.alloca_once_value(builder, value))
        info = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
        pointers += [info] if library == "lapack" else []
        routine = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, routine, symbol), pointers)
        return builder.load(info)

    @intrinsic
    def call(typing_context: Any, *arguments: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(arguments)), generate

    return call


dgemm = _link("blas", "dgemm", "cciiidaiaidai")
dsyrk = _link("blas", "dsyrk", "cciidaidai")
dtrsm = _link("blas", "dtrsm", "cccciidaiai")
dpotrf = _link("lapack", "dpotrf", "ciai")
dtrtri = _link("lapack", "dtrtri", "cciai")


def _address(typing_context: Any, array: Any, offset: Any) -> Any:
    """Of the entry at ``offset`` in a contiguous array, in bytes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(builder.gep(data, [arguments[1]]), cgutils.intp_t)

    return types.intp(array, types.intp), generate


address: Any = intrinsic(_address)
