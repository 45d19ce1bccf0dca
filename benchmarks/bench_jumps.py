"""Paths of jump processes against rebop, block rejection against the horizon, and two threads."""

import json
import math
import os
import platform
import subprocess
import sys
import tracemalloc
from collections.abc import Iterable
from dataclasses import asdict, replace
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
#: A gene is transcribed, its RNA is translated and decays, and the protein forms dimers.
DIMERS = mc.JumpProcess(
    jumps=[[1, 0, 0], [0, 1, 0], [0, -2, 1], [-1, 0, 0]],
    rates=lambda t, y, p: (p.copy, p.read * y[0], p.bind * y[1] * (y[1] - 1), p.decay * y[0]),
    params={"copy": 25.0, "read": 1000.0, "bind": 0.001, "decay": 0.1},
)
DIMER_PATHS, DIMER_HORIZON, DIMER_LONG = 2_000, 1.0, 20.0
WITHOUT_AVX512 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": "+avx2,+fma"}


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


def many_paths() -> Row:
    """The time of one jump: ours over many paths of `DIMERS`, and rebop's on one long path."""
    task, peer_name = "four reactions, a jump in 2,000 paths", "rebop, one long path"
    try:
        import rebop
    except ImportError:
        return Row(task, peer_name, math.nan, math.nan, note="rebop is not installed")
    peer, rates = rebop.Gillespie(), DIMERS.params
    peer.add_reaction(rates["copy"], [], ["rna"])
    peer.add_reaction(rates["read"], ["rna"], ["rna", "protein"])
    peer.add_reaction(rates["bind"], ["protein", "protein"], ["dimer"])
    peer.add_reaction(rates["decay"], ["rna"], [])

    def ours():
        return mc.simulate(DIMERS, horizon=DIMER_HORIZON, n=DIMER_PATHS, times=DIMER_HORIZON, rng=0)

    def theirs():
        return peer.run({"rna": 0, "protein": 0, "dimer": 0}, tmax=DIMER_LONG, nb_steps=1, rng=0)

    # Each protein was made by one jump, and each dimer by three. RNA makes under 0.02% of them.
    last = theirs().isel(time=-1)
    jumps, peer_jumps = ours().jump_count().sum(), int(last["protein"] + 3 * last["dimer"])
    mine, other = best_times(ours, theirs, repeats=15)
    return Row(
        task, peer_name, 1e9 * mine / jumps, 1e9 * other / peer_jumps, at_most=1 / 3, unit="ns"
    )


def many_paths_without_avx512() -> Row:
    """The same in a child process, whose kernels are compiled for AVX2."""
    child = subprocess.run(
        [sys.executable, __file__], env=os.environ | WITHOUT_AVX512, capture_output=True, check=True
    )
    row = Row(**json.loads(child.stdout))
    return replace(row, task=f"{row.task}, without AVX-512")


def memory_with_times() -> Row:
    def peak(horizon):
        tracemalloc.start()
        mc.simulate(QUEUE, horizon=horizon, n=2_000, times=horizon, rng=0)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / 1e6

    _, few, many = map(peak, (1.0, 10.0, 1000.0))
    task = "peak memory of 2,000 paths with times=, 40 million jumps"
    return Row(task, "400,000 jumps", many, few, at_most=1.5, unit="MB")


def rows() -> Iterable[Row]:
    yield from against_rebop()
    yield many_paths()
    if platform.machine() == "x86_64":
        yield many_paths_without_avx512()
    yield memory_with_times()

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
        (mc.simulate, [QUEUE], 1_600_000),
        (mc.importance_sample, [SEASONAL, QUEUE], 40_000),
        (mc.rejection_sample, [SEASONAL, QUEUE], 20_000),
    ]:
        run = partial(sampler, *models, horizon=10, n=n, times=10, rng=0)
        yield two_threads(f"{sampler.__name__} of a jump process", run)


if __name__ == "__main__":
    print(json.dumps(asdict(many_paths())))
