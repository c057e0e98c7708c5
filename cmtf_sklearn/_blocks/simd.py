"""Vector instructions on the rows of factors, for the kernels of `kernels_numba`.

Numba's own loops over a short row of unknown length mostly run one number at a time,
and make the fits of MovieLens 5 to 32% slower.

Every matrix here must come from `zeros` or `padded`. Numba's cache does not
watch this file: after a change, touch `kernels_numba.py`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._utils.support import Array

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def zeros(n_rows: int, n_columns: int) -> Array:
    """Return zeros whose rows are whole vectors, none across two cache lines."""
    width = -(-n_columns // LANES) * LANES
    room = np.zeros(n_rows * width + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + n_rows * width].reshape(n_rows, width)


def padded(matrix: Array) -> Array:
    """Return a copy whose rows are widened with zeros to whole vectors."""
    wider = zeros(*matrix.shape)
    wider[:, : matrix.shape[1]] = matrix
    return wider


@intrinsic
def model_at(_: Any, factors: Any, coords: Any, entry: Any) -> Any:
    """Return the CP model at one entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature, values)
        rows = code.rows(0, code.indices(1, 2))
        total = cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES))
        with code.along(rows) as places:
            code.add(total, map(code.load, places))
        lanes = builder.load(total)
        parts = (builder.extract_element(lanes, _lane(n)) for n in range(LANES))
        return reduce(partial(builder.fadd, flags=["reassoc"]), parts)

    return types.float64(factors, coords, types.intp), generate


@intrinsic
def add_slopes(_: Any, sums: Any, by: Any, factors: Any, coords: Any, at: Any) -> Any:
    """Add `by` times the model's derivative by each of an entry's rows to its sums."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _Code(context, builder, signature, values)
        indices, scale = code.indices(3, 4), code.broadcast(1)
        with code.along(code.rows(0, indices) + code.rows(2, indices)) as places:
            parts = list(map(code.load, places[len(indices) :]))
            for axis, place in enumerate(places[: len(indices)]):
                code.add(place, [scale, *parts[:axis], *parts[axis + 1 :]])

    return types.void(sums, types.float64, factors, coords, types.intp), generate


@intrinsic
def add_row(_: Any, total: Any, i: Any, by: Any, matrix: Any, j: Any) -> Any:
    """Do ``total[i] += by * matrix[j]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = _Code(context, builder, signature, values)
        rows = code.rows(0, [values[1]]) + code.rows(3, [values[4]])
        scale = code.broadcast(2)
        with code.along(rows) as (target, source):
            code.add(target, [scale, code.load(source)])

    return types.void(total, types.intp, types.float64, matrix, types.intp), generate


class _Code:
    """Writes the instructions of one intrinsic, whose arguments go by their numbers."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._context, self._builder = context, builder
        self._kinds, self._values = signature.args, values

    def _arrays(self, number: int) -> list[tuple[Any, Any]]:
        """Return the type and the fields of an array, or of each in a tuple."""
        pairs: Any = [(self._kinds[number], self._values[number])]
        if isinstance(pairs[0][0], types.BaseTuple):
            items = cgutils.unpack_tuple(self._builder, self._values[number])
            pairs = zip(self._kinds[number], items, strict=True)
        make = self._context.make_array
        return [(k, make(k)(self._context, self._builder, v)) for k, v in pairs]

    def indices(self, coords: int, entry: int) -> list[Any]:
        """Return an entry's index on each axis."""
        context, builder, found = self._context, self._builder, []
        for kind, array in self._arrays(coords):
            at = [self._values[entry]]
            index = builder.load(
                cgutils.get_item_pointer(context, builder, kind, array, at)
            )
            found.append(context.cast(builder, index, kind.dtype, types.intp))
        return found

    def rows(self, matrices: int, indices: Sequence[Any]) -> list[Any]:
        """Return the address of a row of each matrix."""
        builder, arrays = self._builder, [each for _, each in self._arrays(matrices)]
        self._width = builder.extract_value(arrays[0].shape, 1)
        return [
            builder.gep(array.data, [builder.mul(index, self._width)])
            for array, index in zip(arrays, indices, strict=True)
        ]

    @contextmanager
    def along(self, rows: Sequence[Any]) -> Iterator[list[Any]]:
        """Loop over some rows, and give the address of a vector in each."""
        builder, width = self._builder, self._width
        steps = width.type(0), width, width.type(LANES)
        with cgutils.for_range_slice(builder, *steps) as (column, _):
            places = (builder.gep(row, [column]) for row in rows)
            yield [builder.bitcast(place, _VECTOR.as_pointer()) for place in places]

    def broadcast(self, number: int) -> Any:
        """Return a vector that has one argument in every lane."""
        vector = _VECTOR(ir.Undefined)
        for n in range(LANES):
            vector = self._builder.insert_element(
                vector, self._values[number], _lane(n)
            )
        return vector

    def load(self, place: Any) -> Any:
        return self._builder.load(place, align=8)

    def add(self, place: Any, vectors: Any) -> None:
        """Add the product of some vectors to the one at an address."""
        builder, fused = self._builder, ["contract"]
        product = reduce(partial(builder.fmul, flags=fused), vectors)
        total = builder.fadd(self.load(place), product, flags=fused)
        builder.store(total, place, align=8)


def _lane(number: int) -> Any:
    return ir.IntType(32)(number)
