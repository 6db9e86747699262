"""Figures from the papers, for bench/papers.py to set beside ours.

LDT: L'Ecuyer, Demers and Tuffin (2007), "Rare events, splitting, and quasi-Monte Carlo".
GK: Garvels and Kroese (1998), "A comparison of RESTART implementations".
NT: Nakayama and Tuffin (2022), "Array-RQMC to speed up the simulation for estimating the
hitting-time distribution to a rare set of a regenerative system".

Rows are keyed by our names for the point set and the truncation.
"""

# (V, W) at n = 2^10, 2^12, 2^14, 2^16. V is None where the paper gives none.
LDT_I = {
    ("mc", "fixed splitting"): [(None, 197), (None, 203), (None, 183), (None, 219)],
    ("mc", None): [(126, 239), (97, 184), (100, 187), (85, 167)],
    ("mc", "probabilistic"): [(126, 56), (107, 56), (138, 61), (146, 65)],
    ("mc", "periodic"): [(207, 92), (133, 70), (114, 51), (180, 79)],
    ("mc", "tag"): [(133, 59), (120, 63), (106, 47), (122, 54)],
    ("mc", "probabilistic-resplit"): [(126, 66), (97, 43), (111, 58), (75, 39)],
    ("mc", "tag-resplit"): [(111, 58), (97, 42), (90, 47), (117, 62)],
}
LDT_II = {
    ("classical", None): [(46, 88), (33, 63), (28, 54), (30, 57)],
    ("classical", "probabilistic"): [(80, 36), (77, 34), (86, 38), (96, 43)],
    ("classical", "periodic"): [(53, 24), (56, 25), (67, 30), (46, 20)],
    ("classical", "tag"): [(72, 32), (105, 47), (57, 25), (61, 27)],
}
LDT_III = {
    ("sobol", None): [(7.6, 14), (4.4, 8.3), (2.1, 3.9), (0.9, 1.7)],
    ("sobol", "probabilistic"): [(30, 13), (23, 10), (30, 13), (25, 11)],
    ("sobol", "periodic"): [(38, 17), (19, 9), (23, 10), (18, 8)],
    ("sobol", "tag"): [(42, 19), (18, 8), (24, 10), (19, 9)],
    ("sobol", "probabilistic-resplit"): [(9.1, 4.8), (4.8, 2.6), (2.2, 1.2), (1.1, 0.6)],
    ("sobol", "tag-resplit"): [(11, 5.9), (4.1, 2.2), (2.6, 1.4), (1.3, 0.7)],
}
# (V, W) at n = 2^14, with m = 7, 14, 21 stages.
LDT_IV = {
    ("mc", None): [(247, 287), (100, 187), (78, 176)],
    ("classical", None): [(80, 92), (28, 54), (20, 46)],
    ("sobol", None): [(7.5, 8.7), (2.1, 3.9), (1.8, 4.0)],
}
LDT_V = {
    ("mc", None): [(109, 120), (89, 98), (124, 137), (113, 125)],
    ("mc", "probabilistic"): [(178, 67), (99, 37), (119, 45), (123, 47)],
    ("mc", "periodic"): [(99, 37), (118, 45), (107, 41), (119, 45)],
    ("mc", "tag"): [(126, 48), (133, 50), (109, 41), (109, 41)],
    ("mc", "probabilistic-resplit"): [(104, 45), (138, 60), (96, 42), (111, 48)],
    ("mc", "tag-resplit"): [(99, 43), (116, 50), (102, 44), (84, 36)],
    ("classical", None): [(39, 43), (45, 47), (54, 59), (56, 61)],
    ("sobol", None): [(14, 16), (19, 20), (25, 27), (22, 24)],
    ("lattice", None): [(26, 28), (24, 26), (17, 18), (21, 23)],
    ("sobol", "probabilistic"): [(28, 11), (31, 12), (27, 10), (28, 11)],
    ("lattice", "probabilistic"): [(31, 12), (31, 12), (21, 8.0), (10, 7.7)],
    ("sobol", "periodic"): [(29, 11), (43, 16), (28, 10), (23, 8.7)],
    ("lattice", "periodic"): [(33, 13), (23, 8.8), (20, 7.5), (28, 11)],
    ("sobol", "tag"): [(31, 12), (27, 10), (34, 13), (24, 9.0)],
    ("lattice", "tag"): [(40, 15), (33, 13), (40, 15), (32, 12)],
    ("sobol", "probabilistic-resplit"): [(24, 10), (25, 11), (19, 8.2), (14, 5.9)],
    ("lattice", "probabilistic-resplit"): [(21, 9.2), (22, 9.5), (18, 7.6), (20, 8.6)],
    ("sobol", "tag-resplit"): [(21, 9.2), (60, 26), (17, 7.4), (18, 7.8)],
    ("lattice", "tag-resplit"): [(17, 7.3), (23, 9.9), (16, 7.0), (17, 7.5)],
}
LDT_VI = {
    ("mc", None): [(93, 103), (110, 121), (93, 102), (107, 118)],
    ("mc", "probabilistic"): [(90, 34), (93, 35), (94, 36), (109, 41)],
    ("mc", "periodic"): [(147, 55), (97, 37), (130, 49), (82, 31)],
    ("mc", "tag"): [(99, 37), (94, 35), (105, 40), (108, 41)],
    ("mc", "probabilistic-resplit"): [(128, 56), (94, 41), (93, 40), (80, 35)],
    ("mc", "tag-resplit"): [(84, 36), (100, 44), (86, 37), (100, 44)],
    ("classical", None): [(49, 55), (36, 39), (39, 43), (40, 44)],
    ("sobol", None): [(19, 21), (14, 15), (7.6, 8.4), (3.9, 4.3)],
    ("lattice", None): [(13, 14), (10, 11), (6.2, 6.8), (3.7, 4.1)],
    ("sobol", "probabilistic"): [(24, 9.3), (18, 6.8), (18, 7.0), (13, 5.0)],
    ("lattice", "probabilistic"): [(26, 10), (19, 7.2), (13, 4.8), (12, 4.9)],
    ("sobol", "periodic"): [(26, 9.9), (18, 6.9), (15, 5.7), (13, 5.1)],
    ("lattice", "periodic"): [(18, 6.7), (14, 9.1), (14, 5.2), (14, 5.4)],
    ("sobol", "tag"): [(24, 9.1), (21, 7.9), (19, 7.3), (13, 4.8)],
    ("lattice", "tag"): [(17, 6.4), (20, 7.7), (18, 6.9), (14, 5.3)],
    ("sobol", "probabilistic-resplit"): [(22, 9.6), (11, 4.7), (6.3, 2.8), (5.4, 2.4)],
    ("lattice", "probabilistic-resplit"): [(14, 6.2), (8.0, 3.5), (6.0, 2.6), (2.7, 1.2)],
    ("sobol", "tag-resplit"): [(21, 8.9), (12, 5.0), (6.6, 2.9), (4.8, 2.1)],
    ("lattice", "tag-resplit"): [(15, 6.6), (11, 4.7), (4.1, 1.8), (3.4, 1.5)],
}

# Variance reduction over Monte Carlo with the same biasing, at n = 2^10, 2^12, ..., 2^18.
# Table VII's rows are those of its sort v2, which is our default: by state, then by weight.
LDT_VII = {
    ("balanced", "classical"): [1.0, 2.2, 3.1, 4.5, 8.2],
    ("balanced", "sobol"): [2.4e7, 1.2e11, 1.2e14, 5.4e17, 2.3e21],
    ("balanced", "lattice"): [10, 25, 53, 19, 132],
    ("inverse", "classical"): [19, 23, 43, 134, 118],
    ("inverse", "sobol"): [14, 26, 65, 124, 420],
    ("inverse", "lattice"): [16, 23, 67, 17, 122],
    ("no loop", "classical"): [5.8, 9.6, 23, 33, 50],
    ("no loop", "sobol"): [5.2, 12, 21, 33, 68],
    ("no loop", "lattice"): [4.4, 12, 20, 12, 39],
}
# Components of each type: (epsilon, estimate, variance when balanced, variance when inverse).
LDT_VIII = {
    3: (0.001, 2.6e-3, 6.21e-5, 2.83e-5),
    6: (0.01, 1.8e-7, 6.17e-11, 9.42e-12),
    12: (0.1, 6.0e-8, 7.48e-8, 2.71e-8),
}
LDT_IX = {
    (3, "balanced", "classical"): [73, 28, 40, 107, 7910],
    (3, "balanced", "sobol"): [24, 74, 250, 720, 3200],
    (3, "balanced", "lattice"): [18, 57, 467, 123, 6120],
    (3, "inverse", "classical"): [56, 10, 38, 32, 287],
    (3, "inverse", "sobol"): [23, 51, 71, 241, 613],
    (3, "inverse", "lattice"): [7, 53, 146, 460, 1440],
    (6, "balanced", "classical"): [1.0, 1.0, 1.4, 1.9, 3.9],
    (6, "balanced", "sobol"): [1.1, 1.4, 3.2, 6.2, 20],
    (6, "balanced", "lattice"): [1.3, 2.0, 3.9, 6.7, 35],
    (6, "inverse", "classical"): [1.9, 0.5, 1.8, 3.0, 2.7],
    (6, "inverse", "sobol"): [1.2, 2.4, 2.5, 4.0, 4.8],
    (6, "inverse", "lattice"): [2.5, 2.9, 2.6, 4.4, 5.3],
    (12, "balanced", "classical"): [1.0, 110, 7, 23, 9],
    (12, "balanced", "sobol"): [140, 21, 150, 14, 0.1],
    (12, "balanced", "lattice"): [1400, 500, 265, 80, 5],
    (12, "inverse", "classical"): [7850, 182, 6, 0.01, 1.3],
    (12, "inverse", "sobol"): [3300, 460, 70, 34, 10],
    (12, "inverse", "lattice"): [560, 120, 22, 50, 14],
}
# Estimates for 12 components of each type.
LDT_X = {
    ("balanced", "classical"): [5.4e-7, 5.3e-8, 8.8e-8, 5.0e-8, 5.5e-8],
    ("balanced", "sobol"): [7.3e-8, 9.2e-8, 2.8e-8, 7.1e-8, 1.7e-7],
    ("balanced", "lattice"): [2.2e-8, 1.9e-8, 3.1e-8, 4.1e-8, 6.3e-8],
    ("inverse", "classical"): [1.1e-8, 4.0e-8, 5.7e-8, 4.9e-7, 7.0e-8],
    ("inverse", "sobol"): [1.1e-8, 2.1e-8, 3.2e-8, 3.8e-8, 5.0e-8],
    ("inverse", "lattice"): [3.6e-8, 2.3e-8, 5.1e-8, 3.3e-8, 4.6e-8],
}
LDT_XI = {
    ("balanced", "classical"): [8, 22, 9, 276, 27],
    ("balanced", "sobol"): [0.3, 0.1, 0.03, 0.01, 0.003],
    ("balanced", "lattice"): [1.3, 4.8, 2.2, 0.8, 1.1],
    ("inverse", "classical"): [11, 40, 181, 96, 11],
    ("inverse", "sobol"): [0.7, 0.3, 0.09, 0.003, 0.008],
    ("inverse", "lattice"): [2.1, 4.0, 5.7, 1.8, 3.1],
}

# (mu1, level, method): (estimate, relative error), with 1e6 chains a stage, or 5e6 at the start.
GK_1 = {
    (4, 20, "fixed effort"): (1.256e-6, 6.4e-3),
    (4, 20, "fixed splitting"): (1.256e-6, 9.6e-3),
    (4, 60, "fixed effort"): (1.179e-18, 1.2e-2),
    (4, 60, "fixed splitting"): (1.128e-18, 1.9e-2),
    (4 / 3, 20, "fixed effort"): (3.812e-6, 3.6e-3),
    (4 / 3, 20, "fixed splitting"): (3.811e-6, 9.6e-3),
    (4 / 3, 60, "fixed effort"): (3.440e-18, 9.4e-3),
    (4 / 3, 60, "fixed splitting"): (3.398e-18, 3.0e-1),
}
GK_2 = {
    "no splitting": (8.20e-6, 0.110),
    "importance sampling": (7.95e-6, 0.0149),
    "fixed assignment": (7.85e-6, 0.0070),
    "random assignment": (7.79e-6, 0.0077),
}

# The variance of the exponential estimator of the 0.1, 0.5 and 0.9 quantiles, and the rate at
# which its standard deviation falls with n.
NT = {
    "mc": ([1.12e3, 4.85e4, 5.36e5], -0.4965),
    "sobol": ([2.08, 89.8, 991], -0.9055),
    "sobol, shift": ([2.14, 92.5, 1.02e3], -0.8969),
    "lattice": ([5.66, 245, 2.70e3], -0.8902),
    "lattice, no baker": ([7.81, 338, 3.73e3], -0.8971),
}
