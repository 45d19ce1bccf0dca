"""What can be read from the code of a rate function, whose source may not exist."""

import dis
from collections.abc import Callable
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

_CALLS = ("PRECALL", "CALL", "CALL_KW")
_ARGUMENTS = ("LOAD_", "KW_NAMES")


def ignores_first_argument(function: Callable[..., Any]) -> bool:
    """Whether `function` certainly makes no use of its first argument."""
    function = getattr(function, "py_func", function)
    if not isinstance(function, FunctionType) or function.__code__.co_argcount == 0:
        return False
    code = function.__code__
    name = code.co_varnames[0]
    if {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return False
    return not any(
        name in (step.argval if isinstance(step.argval, tuple) else (step.argval,))
        for step in dis.get_instructions(code)
        if step.opcode in dis.haslocal or step.opcode in dis.hasfree
    )


def with_tuples(function: Callable[..., Any], depth: int) -> Callable[..., Any]:
    """`function`, with the list (`depth` 1) or the list of lists (2) that it returns as tuples.

    Numba allocates every list, and refuses a matrix in which one row holds only integers. Tuples
    have neither fault. Only ``return [...]`` and ``np.array([...])`` are rewritten, and only
    if the function makes no other list.
    """
    if not isinstance(function, FunctionType):
        return function
    code = _tuple_code(function.__code__, depth)
    if code == function.__code__:
        return function
    return FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )


@lru_cache(maxsize=256)
def _tuple_code(original: CodeType, depth: int) -> CodeType:
    steps = list(dis.get_instructions(original))
    lists = [i for i, step in enumerate(steps) if step.opname == "BUILD_LIST"]
    if not lists or not steps[lists[-1]].arg:
        return original
    after = [step.opname for step in steps[lists[-1] + 1 :]]
    user = next((name for name in after if not name.startswith(_ARGUMENTS)), None)
    loaded = {step.argval for step in steps[: lists[0]] if step.opcode in dis.hasname}
    to_array = user in _CALLS and bool(loaded & {"array", "asarray"})
    if (
        not (after == ["RETURN_VALUE"] or to_array)
        or len(lists) != 1 + (depth - 1) * steps[lists[-1]].argval
        or any(step.opname.startswith("STORE") for step in steps[lists[0] : lists[-1]])
    ):
        return original

    code = bytearray(original.co_code)
    for i in lists:
        if steps[i].arg:
            code[steps[i].offset] = dis.opmap["BUILD_TUPLE"]
        elif [step.opname for step in steps[i + 1 : i + 3]] == ["LOAD_CONST", "LIST_EXTEND"]:
            # A list of constants is an empty list extended by a tuple.
            code[steps[i].offset] = code[steps[i + 2].offset] = dis.opmap["NOP"]
        else:
            return original
    return original.replace(co_code=bytes(code))
