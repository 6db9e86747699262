// Fills, reads and sums up the chains of a batch between runs.
#pragma once
#include "cpu/job.h"
#include "points.cuh"
#include "wide.cuh"

#if RS_BUILDS(1)

EXPORT void rs_fill(const Bank* bank, const u64* chain) {
    for (u64 r = 0; r < bank->replications; ++r)
        for (u32 j = 0; j < bank->columns; ++j) fill(bank->of(r)[j], chain[j], bank->counts[r]);
}

// `host` is [column][total], with one replication after another.
EXPORT void rs_load(const Bank* bank, const u64* host, u64 total) {
    for (u64 r = 0; r < bank->replications; host += bank->counts[r++])
        for (u32 j = 0; j < bank->columns; ++j)
            copy(bank->of(r)[j], host + j * total, bank->counts[r]);
}

// A copy and no swap, so that the parked bank never takes more memory than chains have parked in.
EXPORT void rs_recall(const Bank* live, const Bank* parked) {
    for (u64 r = 0; r < live->replications; ++r) {
        for (u32 j = 0; j < live->columns; ++j)
            if (parked->counts[r]) copy(live->of(r)[j], parked->of(r)[j], parked->counts[r]);
        if (parked->counts[r]) parked->release(parked->of(r), 0);
        live->counts[r] = parked->counts[r], parked->counts[r] = 0;
    }
}

// Copy every gaps[r]-th chain of each replication.
EXPORT void rs_read(const Bank* bank, const i64* gaps, u64* host, u64 total) {
    for (u64 r = 0; r < bank->replications; ++r) {
        const u64 gap = gaps[r], count = ceil_div(bank->counts[r], gap);
        for (u32 j = 0; j < bank->columns; ++j) {
            const u64* const column = bank->of(r)[j];
            for (u64 i = 0; i < count; ++i) host[j * total + i] = column[i * gap];
        }
        host += count;
    }
}

struct Sums {
    double total, squares;
};

// Pairwise, so that rounding errors grow with the logarithm of the count.
static Sums sum(const u64* words, u64 count, bool wide, double unit) {
    if (count > CHUNK) {
        const u64 half = ceil_div(count, 2 * CHUNK) * CHUNK;
        const Sums left = sum(words, half, wide, unit),
                   right = sum(words + half, count - half, wide, unit);
        return {left.total + right.total, left.squares + right.squares};
    }
    double values[CHUNK + LANES], totals[LANES] = {}, squares[LANES] = {};
    if (wide)
        for (u64 i = 0; i < count; ++i)
            values[i] = rs_wide_plain_product(rs_from_bits(words[i]), unit);
    else
        for (u64 i = 0; i < count; ++i) values[i] = rs_from_bits(words[i]);
    for (u64 i = 0; i < LANES; ++i) values[count + i] = 0;
    for (u64 first = 0; first < count; first += LANES)
        for (u64 i = 0; i < LANES; ++i)
            totals[i] += values[first + i], squares[i] += values[first + i] * values[first + i];
    Sums sums{};
    for (u64 i = 0; i < LANES; ++i) sums.total += totals[i], sums.squares += squares[i];
    return sums;
}

// Doubles order as these integers do, and an integer maximum vectorises. NaN comes out on top.
static double maximum(const u64* words, u64 count) {
    constexpr i64 MAGNITUDE = ~RS_TOP_BIT, INFINITE = 0x7FFull << 52;
    i64 top = ~INFINITE;
    for (u64 i = 0; i < count; ++i) {
        const i64 magnitude = words[i] & MAGNITUDE;
        const i64 ordered = (i64)words[i] < 0 && magnitude <= INFINITE ? ~magnitude : magnitude;
        top = ordered > top ? ordered : top;
    }
    return rs_from_bits(top < 0 ? ~top | RS_TOP_BIT : top);
}

// `moments` is [3][replications]: the maximum, the sum and the sum of squares.
EXPORT void rs_moments(const Bank* bank, u64 column, u64 wide, double* moments) {
    for (u64 r = 0, n = bank->replications; r < n; ++r) {
        const u64* const words = bank->of(r)[column];
        moments[r] = maximum(words, bank->counts[r]);
        const Sums sums = sum(words, bank->counts[r], wide, -rs_floor(moments[r]));
        moments[n + r] = sums.total, moments[2 * n + r] = sums.squares;
    }
}

#endif
