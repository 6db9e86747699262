"""An insurer is ruined within its next 200 claims.

Premiums come in at a steady rate, and claims arrive as a Poisson process. The chance of ruin
depends on the capital and on how many claims are left, so the learned importance has both as axes.
"""

import gpu_raresim as rs

CAPITAL, MEAN_INCOME, MEAN_CLAIM, CLAIMS = 60.0, 1.5, 1.0, 200


def step(capital, u):
    income = rs.dist.exponential(u[0], 1 / MEAN_INCOME)
    return capital + income - rs.dist.exponential(u[1], 1 / MEAN_CLAIM)


problem = rs.Hitting(
    rs.Chain(CAPITAL, step, uniforms=2),
    target=lambda capital: capital < 0,
    score=lambda capital: -capital,
    horizon=CLAIMS,
)

if __name__ == "__main__":
    print(rs.estimate(problem, rtol=0.01))
