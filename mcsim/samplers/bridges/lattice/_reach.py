"""Proofs that the end of a bridge cannot be reached. Not to have met it proves nothing."""

import heapq

import numpy as np

from ...._errors import InputError
from ....models._jump_gap import JumpGap
from ._network import ChainNetwork, Network

#: A search gives up after so many batches of states.
_BATCHES, _BATCH = 1000, 32


class Unreachable(InputError):
    """The end of a bridge has the probability zero."""


def require_reachable(network: Network, gap: JumpGap) -> None:
    """Raise `Unreachable` if it can be shown that no path leads to the end."""
    if reason := _obstacle(network, gap):
        proviso = " (with the rates as they are at the times that were tried)"
        raise Unreachable(
            f"{gap} is impossible: the end cannot be reached, since {reason}"
            + proviso * (not network.view.target.homogeneous)
        )


def _obstacle(network: Network, gap: JumpGap) -> str:
    no_way = "no sequence of jumps with positive rates leads there"
    if isinstance(network, ChainNetwork):
        return no_way * bool(network.distances[gap.start[0]] == np.inf)
    if np.isnan(_rates(network, gap, gap.end[None])).all():
        return "it is no state: its rates are negative or undefined"
    from scipy.optimize import milp

    moves, change = network.view.moves, gap.end - gap.start
    if (found := _search(network, gap, 1, _BATCHES // 10)) is None:
        whole = np.ones(len(moves))
        equations = moves.T, change, change
        result = milp(whole, constraints=equations, integrality=whole, options={"node_limit": 1000})
        if result.status == 2:
            return "no combination of the jumps adds up to the change of state"
    for sign in (-1, 1):
        found = _search(network, gap, sign, _BATCHES) if found is None else found
    return no_way * (found is False)


def _rates(network: Network, gap: JumpGap, states: np.ndarray) -> np.ndarray:
    """The rates by state, probe and jump."""
    probes = gap.probes
    table = network.rates(np.tile(probes, len(states)), states.repeat(len(probes), axis=0))
    return table.reshape(len(states), len(probes), -1)


def _search(network: Network, gap: JumpGap, sign: int, batches: int) -> bool | None:
    """Whether the jumps link the ends, by a best-first search from one; None if it gives up.

    On a line the search stops a few jumps beyond the two ends, and supposes that a path which has
    gone further can come back to anywhere near. So it finishes even if the states have no bound.
    """
    moves = network.view.moves
    first, goal = (gap.start, gap.end)[::sign]
    reach = int(np.abs(moves).max())
    low, high = np.minimum(first, goal) - 4 * reach, np.maximum(first, goal) + 4 * reach
    queue, seen = [(0, tuple(first.tolist()))], {tuple(first.tolist())}
    for _ in range(batches):
        if tuple(goal.tolist()) in seen or not queue:
            return tuple(goal.tolist()) in seen
        states = np.array([heapq.heappop(queue)[1] for _ in range(min(_BATCH, len(queue)))])
        reached = states[:, None] + sign * moves
        if sign > 0:
            possible = (_rates(network, gap, states) > 0).any(axis=1)
        else:
            rates = _rates(network, gap, reached.reshape(-1, len(goal)))
            possible = (
                (rates > 0).any(axis=1).reshape(len(states), len(moves), -1).diagonal(0, 1, 2)
            )
        new = reached[possible]
        if len(goal) == 1:
            beyond = np.arange(1, reach + 1)[:, None]
            sides = [
                (low - beyond)[: reach * (new < low).any()],
                (high + beyond)[: reach * (new > high).any()],
            ]
            new = np.concatenate([new[((new >= low) & (new <= high))[:, 0]], *sides])
        for state, distance in zip(
            map(tuple, new.tolist()), np.abs(new - goal).sum(axis=1).tolist(), strict=True
        ):
            if state not in seen:
                seen.add(state)
                heapq.heappush(queue, (distance, state))
    return None
