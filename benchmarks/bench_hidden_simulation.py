"""Simulating hidden models on two threads."""

from harness import Row, best_times

import mcsim as mc

CHAIN = mc.MarkovChain([[-17, 10, 7], [5, -7, 2], [20, 1, -21]])
TASKS = {
    "white noise, 16 × 250,000 samples": (mc.WhiteNoise(CHAIN, [-1, 0, 1], 0.05), {"dt": 0.002}),
    "MMPP, 16 × 230,000 events": (mc.MMPP(CHAIN, [100, 500, 1000]), {}),
}


def rows():
    for task, (model, options) in TASKS.items():

        def draw(n_jobs, model=model, options=options):
            return mc.simulate(model, horizon=500, n=16, rng=0, n_jobs=n_jobs, **options)

        two, one = best_times(lambda: draw(2), lambda: draw(1))
        yield Row(f"simulate {task}, two threads", "one thread", two, one, at_least=1.7)
