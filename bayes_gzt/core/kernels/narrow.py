"""Products of four small symmetric matrices at once, with a row of one factor in registers.

Tiles waste up to half their work on matrices this small. The loops are written as LLVM
instructions, since numba would take a second to compile one function for each order.
"""

from llvmlite import ir
from numba import types
from numba.core.cgutils import for_range

from .signatures import Builder, Context, Intrinsic, Signature, Type, Value, Values
from .simd import VECTOR, primitive

# A longer row leaves too few of AVX's sixteen registers.
NARROW = 11

_FUSED = ["contract"]


def _emit(builder: Builder, n: int, out: Value, a: Value, b: Value, adding: Value) -> None:
    word = ir.IntType(64)

    def place(matrix: Value, i: Value, j: Value) -> Value:
        return builder.gep(matrix, [builder.add(builder.mul(i, word(n)), j)])

    with for_range(builder, word(n)) as rows:
        i = rows.index
        left = [builder.load(place(a, i, word(k))) for k in range(n)]
        with for_range(builder, builder.add(i, word(1))) as columns:
            j = columns.index
            value = builder.select(adding, builder.load(place(out, i, j)), VECTOR(None))
            for k in range(n):
                term = builder.fmul(left[k], builder.load(place(b, j, word(k))), flags=_FUSED)
                value = builder.fadd(value, term, flags=_FUSED)
            builder.store(value, place(out, i, j))
            builder.store(value, place(out, j, i))


@primitive
def narrow_product(_: object, n: Type, out: Type, a: Type, b: Type, adding: Type) -> Intrinsic:
    """out = ab, or out += ab, for pointers to n × n quads. The lower triangle is mirrored."""

    def generate(context: Context, builder: Builder, sig: Signature, args: Values) -> Value:
        done = builder.append_basic_block()
        switch = builder.switch(args[0], done)
        for order in range(1, NARROW + 1):
            block = builder.append_basic_block()
            switch.add_case(args[0].type(order), block)
            builder.position_at_end(block)
            _emit(builder, order, *args[1:])
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.none(types.int64, out, a, b, types.boolean), generate
