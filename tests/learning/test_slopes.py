"""The derivatives of a step, as pilots take them on the engine."""

import numpy as np
import pytest

import gpu_raresim as rs
from bench.generated import FAMILIES
from gpu_raresim._backends import open_backend
from gpu_raresim._errors import TraceError
from gpu_raresim._estimate.plan import draft_plan
from gpu_raresim._learning.solving.descent import Trainer
from gpu_raresim._numerics import vectors
from gpu_raresim._pilots import Pilot, applying
from gpu_raresim._pilots.slopes import Slopes
from gpu_raresim._simulation.features import NO_FORECASTS, inputs

CHAINS, NUDGE = 16, 1e-6


def check(problem, backend):
    backend = open_backend(backend, 1) if isinstance(backend, str) else backend
    pilot, rng = (
        Pilot(draft_plan(problem, None, None, None).problem, backend, 1),
        np.random.default_rng(0),
    )
    process = pilot.process()
    chains = process.starts(CHAINS)
    for _ in range(min(process.step_limit - 1, 3)):
        chains = pilot.step(chains, rng.standard_normal((process.uniforms, CHAINS))).chains

    def outcome(chain, weights):
        return vectors.inner(weights, inputs(process, chain, NO_FORECASTS))

    weights = rng.standard_normal((len(inputs(process, chains, NO_FORECASTS)), CHAINS))
    scores, way = rng.standard_normal((2, process.uniforms, CHAINS))
    slopes = Slopes(pilot, lambda moved, w: outcome(moved.chain, w), len(weights))
    found = np.sum(slopes(chains, scores.T, weights.T) * way.T, axis=1)
    up, down = (
        outcome(pilot.step(chains, scores + side * NUDGE * way).chains, list(weights))
        for side in (1, -1)
    )
    np.testing.assert_allclose(found, (up - down) / (2 * NUDGE), rtol=1e-3, atol=1e-4)
    assert found.any()


@pytest.mark.parametrize(
    "name",
    [
        "directed_polymer",
        "garch_option",
        "guaranteed_fund",
        "last_customer",
        "portfolio_insurance",
        "stop_loss",
        "worn_bearings",
    ],
)
def test_they_agree_with_differences(name):
    with np.errstate(all="ignore"):
        check(FAMILIES[name](3, rarity=0.01).problem, "numpy")


def test_on_every_backend(backend, monkeypatch):
    monkeypatch.setattr(applying, "_WORTH_A_KERNEL", 0)
    mixes = np.cos(np.arange(400.0)).reshape(20, 20)
    chain = rs.Chain(np.zeros(20), lambda x, u: np.tanh(mixes @ x) + rs.dist.normal(u), 20)
    check(rs.Hitting(chain, lambda x: (x > 9).sum() >= 3, horizon=10), backend)


def test_a_black_box_has_none():
    chain = rs.Chain(0.0, lambda x, u: float(str(x)) + u[0])
    with pytest.raises(TraceError):
        check(rs.Hitting(chain, lambda x: x > 9, horizon=10), "numpy")


def test_a_networks_own_gradient_agrees_with_differences():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(512, 5)) * [1, 10, 0.1, 1, 3]
    trainer, wanted = Trainer(rows, 3, 1, 2.0, 0.0, rng), np.sin(rows[:, :1]) * rows[:, 4:]
    trainer.fit(x := trainer.standardised(rows), lambda out, k: out - wanted[k], 100, (1e-2, 1e-3))
    on, way = trainer.network.on, rng.normal(size=rows.shape) * rows.std(axis=0) * 1e-2
    differences = (on(rows + way) - on(rows - way))[:, 0] / 2
    np.testing.assert_allclose((trainer.gradients(x) * way).sum(axis=1), differences, atol=1e-4)
