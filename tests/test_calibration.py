"""The calibration study, on a few of its cheap rows."""

import runpy
from functools import partial
from pathlib import Path

import mcsim as mc

STUDIES = Path(__file__).parent.parent / "studies"


def test_it_counts_hits_warnings_and_silent_misses(monkeypatch):
    monkeypatch.syspath_prepend(STUDIES)
    script = runpy.run_path(str(STUDIES / "calibration.py"))
    zoo = script["ZOO"]
    assert len({model for rows in zoo.values() for model in rows}) >= 30
    right = zoo["paths"]["simulated queue"]
    zoo["paths"]["wrong truth"] = right._replace(truths=lambda: [0.9], is_awkward=True)
    rows = ["simulated queue", "queue weighted from swapped rates", "wrong truth"]
    study = mc.Study(partial(script["trial"], "paths"), grid={"model": rows})
    runs = {"paths": study.run(40, rng=0)}
    ordinary, awkward = script["tables"](runs).values()
    assert ordinary["covers"][0] >= 95 - 400 * (0.95 * 0.05 / 40) ** 0.5
    assert awkward[["warns", "misses in silence"]].values.tolist() == [[100, 0], [0, 100]]
    assert len(script["figures"](runs)["silent"].axes[0].get_yticks()) == 3
