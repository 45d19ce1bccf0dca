"""Paths of jump processes against rebop, block rejection against the horizon, and two threads."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np
from harness import Row, best_times
from two_threads import two_threads

import mcsim as mc

BIRTH, DEATH = 10.0, 1.0
QUEUE = mc.JumpProcess(
    jumps=[1, -1],
    rates=lambda t, y, p: (p.birth, p.death * y),
    params={"birth": BIRTH, "death": DEATH},
    homogeneous=True,
)
SEASONAL = QUEUE.replace(
    rates=lambda t, y, p: (p.birth * (1 + 0.5 * math.sin(t)), p.death * y),
    bounds=lambda t, y, p: (1.5 * p.birth, p.death * y),
)
LONG, SHORT, SHORT_PATHS, PEER_PATHS = 250_000.0, 1.0, 100_000, 2_000


def draw_numbers(jumps: int) -> None:
    """One exponential and one uniform number for each jump."""
    rng, buffer = np.random.Generator(np.random.SFC64(0)), np.empty(50_000)
    for _ in range(jumps // len(buffer)):
        rng.standard_exponential(out=buffer)
        rng.random(out=buffer)


def against_rebop() -> Iterable[Row]:
    try:
        import rebop
    except ImportError:
        rebop = None
    else:
        peer = rebop.Gillespie()
        peer.add_reaction(BIRTH, [], ["A"])
        peer.add_reaction(DEATH, ["A"], [])

    def row(task, horizon, n, peer_n, whole, at_least, note=""):
        def ours():
            return mc.simulate(QUEUE, horizon=horizon, n=n, times=None if whole else horizon, rng=0)

        def theirs():
            rng = np.random.default_rng(0)
            for _ in range(peer_n if rebop else 0):
                peer.run({"A": 0}, tmax=horizon, nb_steps=0 if whole else 1, rng=rng)

        jumps = int(ours().jump_count().sum())
        repeats = 3 if whole or n > 1 else 15  # The close race needs the most.
        mine, other, floor = best_times(ours, theirs, lambda: draw_numbers(jumps), repeats=repeats)
        other, note = (other * n / peer_n, note) if rebop else (math.nan, "rebop is not installed")
        return Row(task, "rebop", mine, other, at_least=at_least, floor=floor, note=note)

    yield row("birth-death, 5 million jumps, last state", LONG, 1, 1, False, 1)
    yield row("birth-death, 5 million jumps, every jump", LONG, 1, 1, True, 1)
    note = f"rebop timed on {PEER_PATHS:,} paths and scaled"
    yield row("birth-death, 100,000 short paths", SHORT, SHORT_PATHS, PEER_PATHS, False, 50, note)


def rows() -> Iterable[Row]:
    yield from against_rebop()

    def blocks(horizon):
        return lambda: mc.rejection_sample(SEASONAL, QUEUE, horizon=horizon, n=200, rng=0)

    long, short = best_times(blocks(200.0), blocks(20.0), repeats=3)
    yield Row("block rejection, ten times the horizon", "one horizon", long, short, at_most=15)

    options = {"horizon": 1, "n": 100_000, "times": 1, "rng": 0}
    inverted, thinned = best_times(
        lambda: mc.simulate(SEASONAL.replace(bounds=None), **options),
        lambda: mc.simulate(SEASONAL, **options),
        repeats=3,
    )
    yield Row("seasonal births with no bounds, by inversion", "thinning", inverted, thinned)

    for sampler, models, n in [
        (mc.simulate, [QUEUE], 400_000),
        (mc.importance_sample, [SEASONAL, QUEUE], 40_000),
        (mc.rejection_sample, [SEASONAL, QUEUE], 20_000),
    ]:
        run = partial(sampler, *models, horizon=10, n=n, times=10, rng=0)
        yield two_threads(f"{sampler.__name__} of a jump process", run)
