"""Four or eight numbers at a time: an explicit vector type for the pair loops.

A loop over half the pairs of 50 particles is too short and too branchy for the automatic
vectoriser. A `Lanes` value is a block of shape (rows, WIDTH) held in registers, with NumPy's
arithmetic and broadcasting; LLVM splits it to suit whatever processor it finds. Each operation is
written twice: the Python body states its meaning and runs when the JIT is off, and the function
below it emits the instructions.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from llvmlite.ir import Value
from numba.core import cgutils, codegen, config, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable


def _has_wide_registers() -> bool:
    features = config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if features is None else features)


# Blocks of eight would not fit into the registers of any other processor.
WIDTH = 8 if _has_wide_registers() else 4
Lanes: TypeAlias = np.ndarray  # what a block is when the JIT is off
Axes = tuple[int, ...]  # only its length matters: numba knows that at compile time

_GAPS = [gap for gap in (4, 2, 1) if gap < WIDTH]  # between the lanes that a reduction joins
_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)


class _Block(types.Type):
    def __init__(self, rows: int, boolean: bool = False) -> None:
        self.rows = rows
        self.boolean = boolean
        super().__init__(name=f"Lanes({rows}, {boolean})")


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, block: _Block) -> None:
        row = _FLAGS if block.boolean else _FLOATS
        super().__init__(manager, block, ir.ArrayType(row, block.rows))


_ROW = _Block(1)
_MASK = _Block(1, boolean=True)


class _Builder:
    """llvmlite's builder, with the few idioms that the emitters share."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder) -> None:
        self.context = context
        self.ir = builder

    def shuffle(self, left: Value, right: Value, order: Sequence[int]) -> Value:
        return self.ir.shuffle_vector(left, right, ir.VectorType(_I32, len(order))(list(order)))

    def splat(self, scalar: Value) -> Value:
        first = self.ir.insert_element(ir.VectorType(scalar.type, WIDTH)(None), scalar, _I32(0))
        return self.shuffle(first, first, [0] * WIDTH)

    def unpack(self, value: Value, kind: types.Type) -> Value:
        """A block becomes its rows, a float one broadcast row, and an array its structure."""
        if isinstance(kind, _Block):
            return [self.ir.extract_value(value, row) for row in range(kind.rows)]
        if isinstance(kind, types.Float):
            return [self.splat(value)]
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.ir, value)
        if isinstance(kind, types.Integer):
            return self.context.cast(self.ir, value, kind, types.int64)
        return range(len(kind))

    def address(
        self, array: cgutils.Structure, row: int, column: Value, pointee: ir.Type = _FLOATS
    ) -> Value:
        length = self.ir.extract_value(array.shape, array.shape.type.count - 1)
        offset = self.ir.add(self.ir.mul(length, length.type(row)), column)
        return self.ir.bitcast(self.ir.gep(array.data, [offset]), pointee.as_pointer())

    def add(self, left: Value, right: Value) -> Value:
        return self.ir.fadd(left, right, flags=["contract"])

    def multiply(self, left: Value, right: Value) -> Value:
        return self.ir.fmul(left, right, flags=["contract"])

    def larger(self, left: Value, right: Value) -> Value:
        return self.ir.select(self.ir.fcmp_ordered("<", left, right), right, left)

    def call(self, name: str, row: Value) -> Value:
        signature = ir.FunctionType(_FLOATS, [_FLOATS])
        name = f"llvm.{name}.v{WIDTH}f64"
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), [row])


def _emits(function: Callable, typer: Callable, *patterns: tuple) -> Callable:
    """Make the decorated emitter the compiled form of `function`, whose type `typer` gives."""

    def register(emit: Callable) -> Callable:
        def lower(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list
        ) -> Value:
            b = _Builder(context, builder)
            result = emit(b, *map(b.unpack, values, signature.args))
            if isinstance(result, list):
                return cgutils.pack_array(builder, result)
            return context.get_dummy_value() if result is None else result

        type_callable(function)(lambda context: typer)
        for pattern in patterns or [(types.VarArg(types.Any),)]:
            lower_builtin(function, *pattern)(lower)
        return emit

    return register


def _broadcast(left: types.Type, right: types.Type) -> _Block | None:
    blocks = [kind for kind in (left, right) if isinstance(kind, _Block)]
    if blocks and all(isinstance(kind, _Block | types.Float) for kind in (left, right)):
        return max(blocks, key=lambda block: block.rows)
    return None


def _compared(left: types.Type, right: types.Type) -> _Block | None:
    return _MASK if _broadcast(left, right) else None


def _elementwise(functions: list[Callable], emit: Callable, typer: Callable = _broadcast) -> None:
    def by_row(b: _Builder, left: list, right: list) -> list:
        rows = range(max(len(left), len(right)))
        return [emit(b, left[row % len(left)], right[row % len(right)]) for row in rows]

    for function in functions:
        patterns = (_Block, _Block), (_Block, types.Float), (types.Float, _Block)
        _emits(function, typer, *patterns)(by_row)


def maximum(left: Lanes, right: Lanes | float) -> Lanes:
    """The larger of two values; NaN on the left is kept."""
    return np.maximum(left, right)


_elementwise([operator.add, operator.iadd], _Builder.add)
_elementwise([operator.mul, operator.imul], _Builder.multiply)
_elementwise([operator.sub, operator.isub], lambda b, x, y: b.ir.fsub(x, y, flags=["contract"]))
_elementwise([operator.truediv], lambda b, x, y: b.ir.fdiv(x, y))
_elementwise([operator.and_], lambda b, x, y: b.ir.and_(x, y))
_elementwise([maximum], _Builder.larger)
_elementwise([operator.lt], lambda b, x, y: b.ir.fcmp_ordered("<", x, y), _compared)
_elementwise([operator.gt], lambda b, x, y: b.ir.fcmp_ordered(">", x, y), _compared)


def _unary(name: str, meaning: Callable) -> Callable:
    def function(block: Lanes) -> Lanes:
        return meaning(block)

    _emits(function, lambda block: block)(lambda b, rows: [b.call(name, row) for row in rows])
    return function


sqrt = _unary("sqrt", np.sqrt)
nearest_integer = _unary("rint", np.rint)


def zeros(axes: Axes) -> Lanes:
    """A block of zeros with one row per axis."""
    return np.zeros((len(axes), WIDTH))


_emits(zeros, lambda axes: _Block(len(axes)))(lambda b, axes: [_FLOATS(None) for _ in axes])


def between(low: int, high: int) -> Lanes:
    """The mask of lanes with ``low <= lane < high``."""
    return np.array([[low <= lane < high for lane in range(WIDTH)]])


@_emits(between, lambda low, high: _MASK)
def _between(b: _Builder, low: Value, high: Value) -> list:
    # Unsigned, a lane below `low` wraps round to a huge number, so one comparison tests both ends.
    beyond_low = b.ir.sub(_INTS(list(range(WIDTH))), b.splat(low))
    length = b.ir.select(b.ir.icmp_signed("<", high, low), low.type(0), b.ir.sub(high, low))
    return [b.ir.icmp_unsigned("<", beyond_low, b.splat(length))]


def all_but(lane: int) -> Lanes:
    """The mask of the other lanes."""
    return np.arange(WIDTH)[None] != lane


@_emits(all_but, lambda lane: _MASK)
def _all_but(b: _Builder, lane: Value) -> list:
    return [b.ir.icmp_signed("!=", _INTS(list(range(WIDTH))), b.splat(lane))]


def _rows(array: np.ndarray, count: int) -> np.ndarray:
    return array.reshape(1, -1) if count == 1 else array[:count]


def load(array: np.ndarray, start: int, axes: Axes) -> Lanes:
    """`WIDTH` columns of a C-contiguous array, from its first ``len(axes)`` rows.

    With one row, `start` may run on through the whole array.
    """
    return _rows(array, len(axes))[:, start : start + WIDTH].copy()


@_emits(load, lambda array, start, axes: _Block(len(axes)))
def _load(b: _Builder, array: cgutils.Structure, start: Value, axes: range) -> list:
    return [b.ir.load(b.address(array, row, start), align=8) for row in axes]


def repeat(array: np.ndarray, column: int, axes: Axes) -> Lanes:
    """One column, in every lane."""
    return _rows(array, len(axes))[:, [column] * WIDTH]


@_emits(repeat, lambda array, column, axes: _Block(len(axes)))
def _repeat(b: _Builder, array: cgutils.Structure, column: Value, axes: range) -> list:
    return [b.splat(b.ir.load(b.address(array, row, column, ir.DoubleType()))) for row in axes]


def store(array: np.ndarray, start: int, block: Lanes) -> None:
    """The reverse of `load`."""
    _rows(array, len(block))[:, start : start + WIDTH] = block


@_emits(store, lambda array, start, block: types.none)
def _store(b: _Builder, array: cgutils.Structure, start: Value, rows: list) -> None:
    for number, row in enumerate(rows):
        b.ir.store(row, b.address(array, number, start), align=8)


def masked(mask: Lanes, block: Lanes) -> Lanes:
    """Zero outside the mask, even where the block is NaN."""
    return np.where(mask, block, 0.0)


@_emits(masked, lambda mask, block: block)
def _masked(b: _Builder, mask: list, rows: list) -> list:
    return [b.ir.select(mask[0], row, _FLOATS(None)) for row in rows]


def any_lane(mask: Lanes) -> bool:
    """Whether the mask holds anywhere."""
    return bool(mask.any())


@_emits(any_lane, lambda mask: types.boolean)
def _any_lane(b: _Builder, mask: list) -> Value:
    bits = b.ir.bitcast(mask[0], ir.IntType(WIDTH))
    return b.ir.icmp_unsigned("!=", bits, bits.type(0))


def sum_rows(block: Lanes) -> Lanes:
    """The sum over the axes, lane by lane."""
    return block.sum(axis=0, keepdims=True)


_emits(sum_rows, lambda block: _ROW)(lambda b, rows: [reduce(b.add, rows)])


def sum_lanes(block: Lanes) -> Lanes:
    """The sum of each row, in every lane."""
    return block.sum(axis=1, keepdims=True).repeat(WIDTH, axis=1)


@_emits(sum_lanes, lambda block: block)
def _sum_lanes(b: _Builder, rows: list) -> list:
    for gap in _GAPS:
        rows = [b.add(row, b.shuffle(row, row, [k ^ gap for k in range(WIDTH)])) for row in rows]
    return rows


def total(block: Lanes) -> float:
    """The sum of all entries."""
    return float(block.sum())


@_emits(total, lambda block: types.float64)
def _total(b: _Builder, rows: list) -> Value:
    return b.ir.extract_element(_sum_lanes(b, [reduce(b.add, rows)])[0], _I32(0))


def add_totals(array: np.ndarray, column: int, block: Lanes) -> None:
    """Add the sum of each row to one column, and touch no other: threads may own those."""
    array[: len(block), column] += block.sum(axis=1)


@_emits(add_totals, lambda array, column, block: types.none)
def _add_totals(b: _Builder, array: cgutils.Structure, column: Value, rows: list) -> None:
    for number, row in enumerate(rows):
        address = b.address(array, number, column, ir.DoubleType())
        b.ir.store(b.add(b.ir.load(address), _total(b, [row])), address)


def largest(block: Lanes) -> float:
    """The greatest entry of one row."""
    return float(block.max())


@_emits(largest, lambda block: types.float64)
def _largest(b: _Builder, rows: list) -> Value:
    row = rows[0]
    for gap in _GAPS:
        row = b.larger(row, b.shuffle(row, row, [k ^ gap for k in range(WIDTH)]))
    return b.ir.extract_element(row, _I32(0))


def power_of_two(exponent: Lanes) -> Lanes:
    """2 to a whole power between -1022 and 1023."""
    return np.exp2(exponent)


@_emits(power_of_two, lambda exponent: _ROW)
def _power_of_two(b: _Builder, exponent: list) -> list:
    # Adding 2**52 leaves the biased exponent in the lowest bits.
    biased = b.ir.bitcast(b.ir.fadd(exponent[0], _FLOATS(2.0**52 + 1023)), _INTS)
    return [b.ir.bitcast(b.ir.shl(biased, _INTS(52)), _FLOATS)]


CELL_BITS = 7  # a table has 2**7 cells for each doubling of its argument
CELL_SHIFT = 52 - CELL_BITS


def look_up(
    table: np.ndarray, first_cell: int, cells: int, which: Lanes | float, argument: Lanes
) -> Lanes:
    """Evaluate piecewise cubics whose cells are the leading bits of the positive `argument`.

    `table` stacks functions of so many `cells` each, and `which` picks one for each lane. Row k of
    a function holds the coefficients of cell ``first_cell + k`` in the position within the cell,
    from 0 to 1. The argument is clipped to the starts of the first and the last cell, and NaN
    counts as large.
    """
    low, high = (np.array([first_cell, first_cell + cells - 1]) << CELL_SHIFT).view(np.float64)
    bits = np.maximum(np.fmin(argument, high), low).view(np.int64)
    cubic = table[(bits >> CELL_SHIFT) - first_cell + np.asarray(which * cells, np.int64)]
    t = (bits % 2**CELL_SHIFT) / 2**CELL_SHIFT
    return cubic[..., 0] + t * (cubic[..., 1] + t * (cubic[..., 2] + t * cubic[..., 3]))


@_emits(look_up, lambda table, first_cell, cells, which, argument: _ROW)
def _look_up(
    b: _Builder, table: Value, first_cell: Value, cells: Value, which: list, argument: list
) -> list:
    # Clip the argument, which takes fewer instructions than clipping the row. NaN goes to the end.
    low, high = (
        b.splat(b.ir.bitcast(b.ir.shl(cell, cell.type(CELL_SHIFT)), ir.DoubleType()))
        for cell in (first_cell, b.ir.sub(b.ir.add(first_cell, cells), cells.type(1)))
    )
    inside = b.ir.select(b.ir.fcmp_ordered("<", argument[0], high), argument[0], high)
    bits = b.ir.bitcast(b.larger(inside, low), _INTS)
    row = b.ir.sub(b.ir.lshr(bits, _INTS(CELL_SHIFT)), b.splat(first_cell))
    function = b.ir.zext(b.ir.fptosi(which[0], ir.VectorType(_I32, WIDTH)), _INTS)
    offsets = b.ir.shl(b.ir.add(row, b.ir.mul(function, b.splat(cells))), _INTS(2))
    starts = [b.ir.extract_element(offsets, _I32(lane)) for lane in range(WIDTH)]

    # Short loads and a transpose cost less than four gather instructions.
    def joined(lanes: list, power: int) -> Value:
        """The coefficients of `power` and of the next, side by side for each of the `lanes`."""
        if len(lanes) == 1:
            start = b.ir.add(lanes[0], lanes[0].type(power))
            two = ir.VectorType(ir.DoubleType(), 2)
            return b.ir.load(b.address(table, 0, start, two), align=8)
        half = len(lanes) // 2
        left = joined(lanes[:half], power)
        right = joined(lanes[half:], power)
        return b.shuffle(left, right, range(2 * len(lanes)))

    coefficients = []
    for power in 0, 2:
        even = joined(starts[::2], power)
        odd = joined(starts[1::2], power)
        for k in 0, 1:
            order = [lane - lane % 2 + k + lane % 2 * WIDTH for lane in range(WIDTH)]
            coefficients.append(b.shuffle(even, odd, order))

    fraction = b.ir.and_(b.ir.shl(bits, _INTS(CELL_BITS)), _INTS(2**52 - 1))
    t = b.ir.fsub(b.ir.bitcast(b.ir.or_(fraction, _INTS(1023 << 52)), _FLOATS), _FLOATS(1.0))
    return [reduce(lambda value, c: b.add(b.multiply(value, t), c), coefficients[::-1])]


def padded(count: int) -> int:
    """`count` rounded up to whole blocks."""
    return -(-count // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no block straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 64 // 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + size].reshape(shape)
