"""The peer `particles` on the OU event model; bench_particles.py runs it in its own environment.

It reads the model and the gaps as one JSON line. For each further line, a number of particles, it
runs one filter and answers with the processor's seconds and the log-likelihood.
"""

import json
import sys
import time

import numpy as np
import particles


class Events(particles.FeynmanKac):
    """One exact step an event, and the trapezoid rule for the integral of the intensity."""

    def __init__(self, gaps, pull, sigma):
        super().__init__(T=len(gaps))
        self.gaps = np.array(gaps)
        self.spread = sigma / np.sqrt(2 * pull)
        self.decay = np.exp(-pull * self.gaps)
        self.noise = self.spread * np.sqrt(1 - self.decay**2)
        self.rng = np.random.Generator(np.random.SFC64(0))

    def M0(self, N):
        self.first = self.spread * self.rng.standard_normal(N)
        return self.M(0, self.first)

    def M(self, t, xp):
        return self.decay[t] * xp + self.noise[t] * self.rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return x - self.gaps[t] / 2 * (np.exp(xp if t else self.first) + np.exp(x))


model = Events(**json.loads(input()))
for line in sys.stdin:
    start = time.process_time()
    smc = particles.SMC(fk=model, N=int(line))
    smc.run()
    print(time.process_time() - start, smc.logLt, flush=True)
