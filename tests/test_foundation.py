import threading

import numpy as np
import pytest
from scipy import stats

import mcsim as mc
from mcsim._limits import check_limit
from mcsim._random import root_seed, stream
from mcsim._threads import thread_map


def test_intervals_are_students_where_there_are_few_groups():
    assert mc.Estimate(1.0, 2.0).interval() == pytest.approx(stats.norm.interval(0.95, 1, 2))
    assert mc.Estimate(1.0, 2.0, df=7).interval(0.9) == pytest.approx(
        stats.t.interval(0.9, 7, 1, 2)
    )
    with pytest.raises(mc.InputError, match="between 0 and 1"):
        mc.Estimate(1.0, 2.0).interval(95)


def test_streams_differ_by_seed_and_by_key():
    addresses = [(0,), (1,), (2**100,), (0, 0), (0, 0, 0), (0, 1), (0, 0, 1), (0, 1, 0)]
    assert len({stream(*address).random() for address in addresses}) == len(addresses)


def test_only_a_generator_moves_on():
    sequence, generator = np.random.SeedSequence(3), np.random.default_rng(3)
    assert root_seed(sequence) == root_seed(sequence)
    assert root_seed(generator) != root_seed(generator)


@pytest.mark.parametrize("rng", [-1, 1.5, True, "7"])
def test_a_bad_seed_is_refused(rng):
    with pytest.raises(mc.InputError, match="rng must"):
        root_seed(rng)


def test_a_limit_holds_inside_its_block_and_its_threads():
    with mc.limits(paths=10), pytest.raises(mc.LimitError, match="--limit paths=11"):
        thread_map(lambda size: check_limit("paths", size, "this"), [10, 11], 2)
    with mc.limits() as limits:
        assert limits["paths"] > 11


def test_threads_start_no_further_threads():
    def outer(_):
        return {threading.get_ident(), *thread_map(lambda _: threading.get_ident(), range(4), 2)}

    assert [len(threads) for threads in thread_map(outer, range(2), 2)] == [1, 1]
