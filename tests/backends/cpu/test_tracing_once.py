"""An estimate does not trace again what it has traced to admit the job."""

from unittest import mock

import gpu_raresim as rs
from gpu_raresim._backends import lowering


def test_each_rule_of_a_method_is_traced_once():
    with mock.patch.object(lowering, "trace", wraps=lowering.trace) as trace:
        rs.estimate(rs.catalog.mm1(), rs.FixedEffort(levels=[3, 6]), n=64, backend="cpu", seed=1)
    assert trace.call_count == 2  # one moves chains, and one regroups them
