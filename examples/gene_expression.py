"""A gene makes a burst of 70 proteins within a time limit, where 8 is the long-run mean.

The obvious score, the number of proteins, misleads: a burst needs messenger RNA first, and time.
The learned importance knows both.
"""

from typing import NamedTuple

import gpu_raresim as rs

TRANSCRIPTION, RNA_DECAY, TRANSLATION, PROTEIN_DECAY = 1.0, 1.0, 4.0, 0.5
BURST, TIME_LIMIT = 70, 5.0


class Cell(NamedTuple):
    rna: int
    protein: int


def reactions(x):
    return [
        rs.Jump(TRANSCRIPTION, x._replace(rna=x.rna + 1)),
        rs.Jump(TRANSLATION * x.rna, x._replace(protein=x.protein + 1)),
        rs.Jump(PROTEIN_DECAY * x.protein, x._replace(protein=x.protein - 1)),
        rs.Jump(RNA_DECAY * x.rna, x._replace(rna=x.rna - 1)),
    ]


problem = rs.Hitting(
    rs.JumpChain(Cell(0, 0), reactions),
    target=lambda x: x.protein >= BURST,
    score=lambda x: x.protein,
    time_limit=TIME_LIMIT,
)

if __name__ == "__main__":
    print(rs.estimate(problem, rtol=0.005))
