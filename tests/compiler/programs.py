"""Random steps with branches, loops, views, writes and large integers, as source text.

The state is (x, n, a, m): a float, an integer, a vector and a matrix. Floats meet only operations
that round exactly, so every backend must agree with Python to the last bit.
"""

import random

HEADER = """
import math
import numpy as np

TABLE = np.array([3.0, -1.0, 0.5, 2.0, -4.0])
LIST = [1, -2, 7]

def helper(x, k):
    if x > 2:
        return -x
    for _ in range(k % 3):
        x = x / 2 + 1
        if x < 0.5:
            break
    return x

def bump(row, by):
    if by > 0:
        row[0] += by
        return
    row *= 0.5
"""


class Writer:
    def __init__(self, seed, size, unrolled):
        self.random, self.size, self.names = random.Random(seed), size, 0
        self.unrolled = unrolled

    def pick(self, *forms, depth=0):
        """Fill in one of the forms: F is a float, I an integer, B a large one, C a condition."""
        parts = {"F": self.real, "I": self.whole, "B": self.large, "C": self.condition}
        text = self.random.choice(forms).replace("N", str(self.size))
        pieces = text.split("$")
        return pieces[0] + "".join(parts[p[0]](depth + 1) + p[1:] for p in pieces[1:])

    def real(self, depth):
        leaves = ("x", "y", "u[0]", "u[1]", "a[1]", "m[1, 0]", "v[0]", "0.75", "r[1]", "box['p']")
        if depth > 2 or self.random.random() < 0.3:
            return self.pick(*leaves)
        return self.pick(
            *("($F + $F)", "($F - $F)", "($F * u[1])", "($F / 4)", "abs($F)", "-$F", "max($F, $F)"),
            *("min($F, $F, 1.5)", "($F if $C else $F)", "a[$I % N]", "m[$I % 3][$I % 3]"),
            *("TABLE[$I % 5]", "helper($F, $I)", "math.floor($F) * 0.5", "float($I % 7)"),
            *("v.max()", "[x, y, 2.0][$I % 3]", "np.maximum([x, y, $F], 0)[2]", "pair[$I % 2]"),
            *("math.sqrt(abs($F))", "sum(t for t in r if t > $F)", "float(np.sort(a)[1])"),
            depth=depth,
        )

    def whole(self, depth):
        if depth > 2 or self.random.random() < 0.3:
            return self.pick("n", "k", "3", "int(5 * u[0])", "-2")
        return self.pick(
            *("($I + $I)", "($I - $I)", "($I // 3)", "($I % 5)", "max($I, $I)", "LIST[$I % 3]"),
            *("int($C)", "($I if $C else $I)", "($B % 1009)", "($B & 255)", "int(a.argmax())"),
            depth=depth,
        )

    def large(self, depth):
        forms = "(n % 2**20) ** 4", "($I % 2**30) * 10**17 + k", "(n % 10**9) * (k % 10**9) * 12345"
        return "(" + self.pick(*forms, "(k % 99 + 3) ** 11 - n", depth=depth) + ")"

    def condition(self, depth):
        if depth > 2:
            return self.pick("(x > y)", "(u[0] < 0.5)", "(n % 2 == 0)", "(a[0] > 0)")
        return self.pick(
            *("($F < $F)", "($I >= $I)", "($C and $C)", "($C or $C)", "(not $C)", "($B > $B)"),
            *("(-1 < $F < 1)", "($I in (0, 3))", "bool((a > $F).any())"),
            depth=depth,
        )

    def block(self, depth, looping):
        return [
            line for _ in range(self.random.randint(1, 3)) for line in self.line(depth, looping)
        ]

    def line(self, depth, looping):
        def inner(loops=looping):
            return ["    " + line for line in self.block(depth + 1, loops)]

        self.names += 1
        kind, name = self.random.random() if depth < 3 else 1, f"t{self.names}"
        if kind < 0.2:
            others = ["else:", *inner()] if self.random.random() < 0.5 else []
            return [self.pick("if $C:"), *inner(), *others]
        if kind < (0.34 if self.unrolled else 0.28):
            count = 2 if self.unrolled else self.pick("3", "$I % 4", "40" if depth == 0 else "2")
            return [f"for {name} in range({count}):", f"    y = y / 2 + {name}", *inner(True)]
        if kind < 0.34:
            test = self.pick("$C", depth=1)
            return [
                f"{name} = 0",
                f"while {name} < 4 and {test}:",
                f"    {name} += 1",
                *inner(True),
            ]
        if kind < 0.42:
            ends = ["break", "continue"] * looping + ["return y, k % 1000, a, m"]
            return [self.pick("if $C:"), "    " + self.random.choice(ends)]
        return [
            self.pick(
                *("x = $F", "y = $F", "x += $F", "x, y = y, $F", "k = $I % 1000", "n = $I % 10**9"),
                *("a[$I % N] = $F", "a[0] += $F", "v += $F", "v[$I % 2] = $F", "a[a < $F] = 0.25"),
                *(
                    "m[$I % 3][$I % 3] += 1",
                    "m[$I % 3] = a[:3]",
                    "m[:, $I % 3][2] = $F",
                    "r *= 0.5",
                ),
                *("np.clip(a, -1, 2, out=a)", "np.put(a, $I % N, $F)", "np.fill_diagonal(m, $F)"),
                *("bump(m[$I % 3], $F)", "bump(v, $F)", "box['p'] = $F", "pair[$I % 2] = $F"),
                *("a[1:] = a[:-1]", "w[$I % 3] = $F", "y = w[1] - w[2]", "m.T[0] += w", "a.sort()"),
                *(
                    "np.copyto(r, w, where=w > $F)",
                    "y = $B / 1e30",
                    "np.add.at(a, [$I % N, 0], 1.0)",
                ),
            )
        ]


def source(seed, size, unrolled=False):
    """If `unrolled`, each loop has a few turns, whatever the state."""
    writer = Writer(seed, size, unrolled)
    lines = ["x, n, a, m = state", "y, k, v, r = 0.5, n // 7, a[1:], m[n % 3]"]
    lines += ["box, pair, w = {'p': 1.0}, [x, 2.0], np.zeros(3)"]
    lines += [line for _ in range(3) for line in writer.block(0, False)]
    lines += ["return x + y + box['p'] + pair[1] + w[0], (n + k) % 10**9, a, m"]
    header = HEADER.replace("range(k % 3)", "range(2)") if unrolled else HEADER
    return header + "\ndef step(state, u):\n" + "".join(f"    {line}\n" for line in lines)
