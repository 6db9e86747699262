"""Times the SQMC of `particles` on the Ornstein-Uhlenbeck recurrence, for speed.py.

That package needs NumPy < 2, so this runs in an environment of its own. It answers each line
"n steps replications" on its input with the seconds that they took.
"""

import sys
import time

import numpy as np
import particles
from scipy.special import ndtri

from bench.baseline import DECAY, NOISE, START


class Recurrence(particles.FeynmanKac):
    du = 1

    def Gamma0(self, u):
        return DECAY * START + NOISE * ndtri(u)

    def Gamma(self, t, xp, u):
        return DECAY * xp + NOISE * ndtri(u)

    def logG(self, t, xp, x):
        return np.zeros(len(x))


def seconds(n: int, steps: int, replications: int) -> float:
    began = time.perf_counter()
    for _ in range(replications):
        particles.SMC(fk=Recurrence(T=steps), N=n, qmc=True, collect="off").run()
    return time.perf_counter() - began


if __name__ == "__main__":
    seconds(64, 3, 1)  # Numba compiles here
    print("ready", flush=True)
    for line in sys.stdin:
        print(seconds(*map(int, line.split())), flush=True)
