"""The last of three queues overflows before the network is empty again.

One customer in five goes from the second queue back to the first. No score is given: the chain
has integer states and known rates, so its importance is solved for.
"""

import gpu_raresim as rs

ARRIVAL, SERVICE, REWORK, BUFFER = 1.0, (4.0, 5.0, 3.0), 0.2, 16


def jumps(x):
    a, b, c = x
    return [
        rs.Jump(ARRIVAL, (a + 1, b, c)),
        rs.Jump(SERVICE[0] * (a > 0), (a - 1, b + 1, c)),
        rs.Jump(SERVICE[1] * (b > 0) * (1 - REWORK), (a, b - 1, c + 1)),
        rs.Jump(SERVICE[1] * (b > 0) * REWORK, (a + 1, b - 1, c)),
        rs.Jump(SERVICE[2] * (c > 0), (a, b, c - 1)),
    ]


problem = rs.Hitting(
    rs.JumpChain((0, 0, 0), jumps),
    target=lambda x: x[2] >= BUFFER,
    stop=lambda x: sum(x) == 0,
)

if __name__ == "__main__":
    print(rs.estimate(problem, rtol=1e-3))
