"""A kernel is reused only while it computes the same thing."""

import numpy as np

from mcsim.samplers._reuse import fixed_functions, reused

SHIFT = 1.0


def users(x):
    return x + SHIFT


def kernel_of(function, table):
    def kernel(x):
        return function(x) * table[0]

    kernel.__module__ = "mcsim.samplers"
    return kernel


def test_equal_parts_share_a_kernel_and_other_values_do_not():
    table = np.array([2.0])
    with fixed_functions():
        first = reused(kernel_of(users, table))
        assert reused(kernel_of(users, table.copy())) is first and first(1.0) == 4
        table[0] = 3.0
        assert reused(kernel_of(users, table))(1.0) == 6


def test_a_global_that_changes_between_two_uses_is_seen(monkeypatch):
    kernel = kernel_of(users, np.array([2.0]))
    with fixed_functions():
        assert reused(kernel)(1.0) == 4
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert reused(kernel)(1.0) == 12
    with fixed_functions():
        assert reused(kernel)(1.0) == 12
