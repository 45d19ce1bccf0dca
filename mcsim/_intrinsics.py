"""Two operations that compiled kernels need and that cannot be written in Numba's Python."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload


def as_floats(values: Any) -> Any:
    """What a user's function returned, fit to be indexed in a loop.

    A number becomes a sequence of one, and a tuple that mixes integers and floats holds floats.
    """
    return np.atleast_1d(np.asarray(values, dtype=float))


def borrowed(value: Any) -> Any:
    """An argument of a kernel, with no reference counts on the arrays and Generators in it.

    Counting costs two atomic operations for each array at each call of a helper, even an inlined
    one. The caller keeps the argument alive, so the result may be used but must not be returned.
    """
    return value


def _float_type(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple) and len(kind):
        return types.UniTuple(_float_type(kind[0]), len(kind))
    return types.float64 if isinstance(kind, types.Number | types.Boolean) else kind


@intrinsic
def _cast_to_floats(_: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.cast(builder, args[0], values, signature.return_type)
        context.nrt.incref(builder, signature.return_type, result)
        return result

    return _float_type(values)(values), generate


@overload(as_floats)
def _as_floats(values):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Number | types.Boolean):
        return lambda values: (_cast_to_floats(values),)
    return lambda values: _cast_to_floats(values)


def _without_counts(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(
            builder, kind, [_without_counts(context, builder, *x) for x in items]
        )
    if not isinstance(kind, types.Array | types.NumPyRandomGeneratorType):
        return value
    struct = cgutils.create_struct_proxy(kind)(context, builder, value)
    struct.meminfo = cgutils.get_null_value(struct.meminfo.type)
    return struct._getvalue()


@intrinsic
def _borrow(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _without_counts(context, builder, value, args[0])

    return value(value), generate


# Not inline="always": after that, Numba drops stores to the result as if they were dead.
@overload(borrowed, jit_options={"forceinline": True})
def _borrowed(value):  # type: ignore[no-untyped-def]
    return lambda value: _borrow(value)
