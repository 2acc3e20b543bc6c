"""Adding to a row in vector instructions. Only `_kernel` imports this, and it can do without."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def add_as_vector(typing_context: Any, table: Any, row: Any, values: Any, factor: Any) -> Any:
    """`add_to_row`. Numba unrolls such a short loop into scalar instructions; this asks LLVM for vector ones."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        first = [context.cast(builder, arguments[1], row, numba.intp), context.get_constant(numba.intp, 0)]
        vector = ir.VectorType(ir.DoubleType(), len(values))
        target = builder.bitcast(cgutils.get_item_pointer(context, builder, table, array, first), vector.as_pointer())
        terms = factors = ir.Constant(vector, None)
        for lane in range(len(values)):
            terms = builder.insert_element(terms, builder.extract_value(arguments[2], lane), ir.IntType(32)(lane))
            factors = builder.insert_element(factors, arguments[3], ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(target, align=8), builder.fmul(terms, factors)), target, align=8)
        return context.get_dummy_value()

    return numba.void(table, row, values, numba.float64), generate
