"""What a researcher would write with NumPy and SciPy alone. Nothing here uses gpu_raresim."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

# One step of the Ornstein-Uhlenbeck process with a = 0.1, sigma = 0.3 and dt = 0.1.
START, DECAY = 0.1, float(np.exp(-0.01))
NOISE = float(0.3 * np.sqrt((1 - DECAY**2) / 0.2))


def array_rqmc(n: int, steps: int, rng: np.random.Generator) -> float:
    """The mean state: a freshly scrambled Sobol' net and an argsort at each step."""
    x = np.full(n, START)
    for _ in range(steps):
        u = qmc.Sobol(1, seed=rng).random_base2(n.bit_length() - 1)[:, 0]
        u += 2.0**-31  # SciPy's points have 30 bits, and may be 0
        x = DECAY * x + NOISE * ndtri(u)
        x = x[np.argsort(x)]
    return float(x.mean())


def scalar_net(n: int, rng: np.random.Generator) -> np.ndarray:
    """A scrambled Sobol' net, as 30-bit integers."""
    return (qmc.Sobol(1, seed=rng).random_base2(n.bit_length() - 1)[:, 0] * 2**30).astype(np.int32)


def array_rqmc_scalar(net: np.ndarray, steps: int, rng: np.random.Generator) -> float:
    """The same with every short cut: one net that steps only shift, and a sort without indices.

    It works only where the whole state is its own sort key.
    """
    x, u = np.full(len(net), START), np.empty(len(net))
    for _ in range(steps):
        np.add(net ^ np.int32(rng.integers(2**30)), 0.5, out=u)
        u *= 2.0**-30
        ndtri(u, out=u)
        u *= NOISE
        x *= DECAY
        x += u
        x.sort()
    return float(x.mean())


def splitting(levels: list[float], n: int, rng: np.random.Generator) -> tuple[float, int]:
    """Monte Carlo splitting with fixed effort: P(last level before 0), and the chain-steps."""
    entrance, estimate, steps = np.array([START]), 1.0, 0
    for level in levels:
        x = np.resize(rng.permutation(entrance), n)
        arrived = []
        while len(x):
            passed = x >= level
            arrived.append(x[passed])
            x = x[~passed & (x > 0)]
            x = DECAY * x + NOISE * rng.standard_normal(len(x))
            steps += len(x)
        entrance = np.concatenate(arrived)
        estimate *= len(entrance) / n
        if not len(entrance):
            break
    return estimate, steps
