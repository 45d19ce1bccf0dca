"""The forward-reverse estimator for one bridge: a join, drawn again if too few paths meet.

`_pilot.py` chooses one of the `joins` and two of the `halves`.
"""

from collections.abc import Callable
from typing import TypeVar

from ..._errors import SamplingError
from ..._limits import check_limit
from ...models._jump_gap import JumpGap
from ._pilot import Plan
from .halves._mixture import Bridge
from .joins._request import SCRAMBLES, Meeting, Request, Settings
from .joins._trust import FEWEST_JOINED

T = TypeVar("T")

#: Clouds that join too few paths are drawn again, four times as large, up to so often in all.
_ATTEMPTS = 4


def meet(
    plan: Plan, request: Request, n: int, address: tuple[int, ...], n_jobs: int = 1
) -> Meeting:
    """Estimate one bridge from `n` paths each way, or from more if too few of them meet.

    `address` is the root seed, followed by the start of the key of the streams.
    """

    def attempt(size: int, key: tuple[int, ...]) -> tuple[Meeting, None]:
        meeting = plan.join(size, key).meet(request, size, key, n_jobs)
        # The clouds of an explosive chain are far wider than its bridge, though that is normal.
        if plan.settings.join is None and plan.by_kernel and meeting.joined < size / 10:
            meeting = plan.density_join(size, key).meet(request, size, key, n_jobs)
        return meeting, None

    return until_joined(attempt, plan.bridge, plan.settings, n, address)[0]


def _is_marginal(meeting: Meeting, settings: Settings) -> bool:
    """Whether a first attempt with uneven weights passed so narrowly that it is drawn again.

    Such a run has often passed because it drew none of the largest weights, so it is too low.
    """
    is_default = settings.guided and (settings.bandwidth, settings.kernel) == (None, None)
    may_grow = settings.grow and is_default and settings.join != "kernel"
    return may_grow and meeting.joined < min(3 * meeting.wanted, meeting.n / 16)


def until_joined(
    attempt: Callable[[int, tuple[int, ...]], tuple[Meeting, T]],
    bridge: Bridge | JumpGap,
    settings: Settings,
    n: int,
    address: tuple[int, ...],
) -> tuple[Meeting, T]:
    """The first result of ``attempt(paths, key)`` in which enough paths meet, or else the last."""
    if settings.qmc:
        n = SCRAMBLES << (max(-(-n // SCRAMBLES), 2) - 1).bit_length()
    for number in range(_ATTEMPTS if settings.grow else 1):
        check_limit("paths", n * 4**number, "a bridge")
        meeting, rest = attempt(n * 4**number, (*address, bridge.index, number))
        if meeting.joined >= meeting.wanted and not (
            number == 0 and _is_marginal(meeting, settings)
        ):
            return meeting, rest
    advice = ["more paths"] + ["grow=True"] * (not settings.grow)
    advice += ["guided=True"] if not settings.guided else ["checking that the chain can get there"]
    advice += ["the default bandwidth"] if settings.bandwidth is not None else []
    worth = f"of {meeting.n:,} paths each way, the joined ones are worth {meeting.joined:.1f}"
    if meeting.joined < (FEWEST_JOINED if settings.grow else 0.5):
        raise SamplingError(
            f"the clouds of {bridge} hardly meet: {worth}. Try {', or '.join(advice)}"
        )
    meeting.doubt = meeting.doubt or (
        f"the standard error cannot be trusted, and the estimate may be far off: {worth}. "
        f"Try {', or '.join(advice)}"
    )
    return meeting, rest
