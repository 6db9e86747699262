// Stable sorts of chains that fit in a cache, by the low bits of their codes.
#pragma once
#include "cpu/scratch.h"

constexpr u32 FEW = 32;  // up to here, comparing all pairs beats clearing a table of counters

// One pass should not spend more on its counters than on its chains.
RS_FN u32 widest_digit(u32 count) { return rs_clamp(rs_bit_length(count - 1) + 1, 8, DIGIT_BITS); }

// Leave in counters[d] how many codes have a digit below d.
static void count_digits(const u32* RS_RESTRICT codes, u32 count, u32 shift, u32 bits,
                         u32* RS_RESTRICT counters) {
    const u32 mask = (1u << bits) - 1;
    __builtin_memset(counters, 0, sizeof(u32) << bits);
    for (u32 i = 0; i < count; ++i) ++counters[codes[i] >> shift & mask];
    u32 below = 0;
    for (u32 digit = 0; digit <= mask; ++digit) {
        const u32 here = counters[digit];
        counters[digit] = below, below += here;
    }
}

// Sort the indices in `order` by their codes. With `fresh` they are 0, 1, ..., and not yet written.
static void sort_indices(const u32* codes, u32 bits, u32* order, u32* spare, u32 count, bool fresh,
                         u32* RS_RESTRICT counters) {
    if (fresh) for (u32 i = 0; i < count; ++i) order[i] = i;
    if (count <= FEW) {
        for (u32 i = 1; i < count; ++i) {
            const u32 index = order[i];
            u32 j = i;
            for (; j && codes[order[j - 1]] > codes[index]; --j) order[j] = order[j - 1];
            order[j] = index;
        }
        return;
    }
    const u32 passes = ceil_div(bits, widest_digit(count));
    u32 *from = order, *to = spare;
    for (u32 pass = 0; pass < passes; ++pass) {
        const u32 width = ceil_div(bits, passes), shift = pass * width, mask = (1u << width) - 1;
        for (u32 i = 0; i < count; ++i) to[i] = codes[from[i]];
        count_digits(to, count, shift, width, counters);
        for (u32 i = 0; i < count; ++i) to[counters[codes[from[i]] >> shift & mask]++] = from[i];
        u32* const sorted = to;
        to = from, from = sorted;
    }
    if (from != order) copy(order, from, count);
}

// Sort one column in one pass, with no indices.
static void sort_words(const u32* RS_RESTRICT codes, u32 bits, const u64* RS_RESTRICT from,
                       u64* RS_RESTRICT to, u32 count, u32* RS_RESTRICT counters) {
    const u32 mask = (1u << bits) - 1;
    count_digits(codes, count, 0, bits, counters);
    for (u32 i = 0; i < count; ++i) to[counters[codes[i] & mask]++] = from[i];
}
