"""A particle crosses from one well to the other, along a valley that bends.

It follows overdamped Langevin dynamics in the potential (x^2 - 1)^2 + (y - BEND (1 - x^2))^2. No
score is given. What is learned is the logarithm of the committor.
"""

import math
from typing import NamedTuple

import gpu_raresim as rs

TEMPERATURE, DT, BEND, EDGE = 0.06, 0.02, 0.8, 0.9
NOISE = math.sqrt(2 * TEMPERATURE * DT)


class Point(NamedTuple):
    x: float
    y: float


def drifted(x, y):
    off_valley = y - BEND * (1 - x * x)
    return x - DT * 4 * x * (x * x - 1 + BEND * off_valley), y - DT * 2 * off_valley


def step(point, u):
    x, y = drifted(*point)
    return Point(rs.dist.normal(u[0], x, NOISE), rs.dist.normal(u[1], y, NOISE))


problem = rs.Hitting(
    rs.Chain(Point(-0.85, 0.2), step, uniforms=2),
    target=lambda point: point.x >= EDGE,
    stop=lambda point: point.x <= -EDGE,
)

if __name__ == "__main__":
    print(rs.estimate(problem, rtol=0.01))
