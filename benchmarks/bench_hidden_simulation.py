"""Simulating hidden models on two threads."""

from functools import partial

from two_threads import two_threads

import mcsim as mc

CHAIN = mc.MarkovChain([[-17, 10, 7], [5, -7, 2], [20, 1, -21]])
TASKS = {
    "white noise, 64 × 250,000 samples": (mc.WhiteNoise(CHAIN, [-1, 0, 1], 0.05), {"dt": 0.002}),
    "MMPP, 64 × 230,000 events": (mc.MMPP(CHAIN, [100, 500, 1000]), {}),
}


def rows():
    for task, (model, options) in TASKS.items():
        draw = partial(mc.simulate, model, horizon=500, n=64, rng=0, **options)
        yield two_threads(f"simulate {task}", draw)
