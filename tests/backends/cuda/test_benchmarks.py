"""The GPU benchmark is first needed on a machine that we do not have, so it must not rot."""

import pytest

from bench import gpu


def test_every_phase_is_timed(cuda):
    seconds = gpu.time_phases(cuda(), 256)
    assert list(seconds) == ["advance", "sort", "branch"]
    assert min(seconds.values()) > 0


@pytest.mark.parametrize("cuda", [pytest.param("device", marks=pytest.mark.gpu)], indirect=True)
def test_the_whole_benchmark_runs(cuda, capsys):
    gpu.main(["--log2-n", "12"])
    assert "cupy.argsort" in capsys.readouterr().out
