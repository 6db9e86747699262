// Stable sorts of chains that fit in a cache, by some bits of their codes.
#pragma once
#include "cpu/scratch.h"

// Up to here, comparing all pairs beats clearing and summing a table of counters.
constexpr u32 FEW = 24;

// On Intel's processors, stores that miss the first cache wait for each other, and prefetches do
// not. On AMD's, prefetching them only takes time.
#ifdef RS_AMD
constexpr bool STORES_WAIT = false;
#else
constexpr bool STORES_WAIT = true;
#endif

// One pass should not spend more on its counters than on its chains.
RS_FN u32 widest_digit(u32 count) { return rs_clamp(rs_bit_length(count - 1) + 2, 8, DIGIT_BITS); }

struct Digit {
    u32 shift, bits;

    u32 of(u32 code) const { return code >> shift & ((1u << bits) - 1); }
};

template <class Counter>
RS_FN void clear_counters(Counter* counters, u32 bits) {
    __builtin_memset(counters, 0, (sizeof(Counter) << bits) + 8);
}

// Replace each of 2^bits counters by the sum of those before it. One multiplication sums all the
// counters in a word. A total of exactly 2^16 wraps, but that spoils only digits that do not occur.
template <class Counter>
static void sum_counters(Counter* counters, u32 bits) {
    constexpr u32 WIDTH = 8 * sizeof(Counter);
    constexpr u64 ONES = ~0ull / (Counter)~0u;
    const u64 size = 1u << bits;
    u64 before = 0;
    UNROLLED
    for (u64 i = 0; i < size; i += 64 / WIDTH) {
        u64 word;
        __builtin_memcpy(&word, counters + i, 8);
        const u64 sums = word * ONES;
        word = (sums << WIDTH) + before;
        __builtin_memcpy(counters + i, &word, 8);
        before += (sums >> (64 - WIDTH)) * ONES;
    }
}

// Leave in counters[d] how many codes have a digit below d.
template <class Counter>
OUT_OF_LINE static void count_digits(const u32* RS_RESTRICT codes, u64 count, Digit digit,
                                     Counter* RS_RESTRICT counters) {
    clear_counters(counters, digit.bits);
    if (digit.shift) {
        UNROLLED
        for (u64 i = 0; i < count; ++i) ++counters[digit.of(codes[i])];
    } else {
        UNROLLED
        for (u64 i = 0; i < count; ++i) ++counters[Digit{0, digit.bits}.of(codes[i])];
    }
    sum_counters(counters, digit.bits);
}

// Put item(i) where the counter of its digit points.
template <class Item, class Counter, class Make>
RS_FN void scatter(const u32* RS_RESTRICT codes, Digit digit, Item* RS_RESTRICT to, u64 count,
                   Counter* RS_RESTRICT counters, const Make& item) {
    constexpr u64 AHEAD = 16, CACHED = (1 << 15) / sizeof(Item);
    u64 i = 0;
    if (STORES_WAIT && count > CACHED && digit.bits > BUCKET_BITS) {
        UNROLLED
        for (; i < count - AHEAD; ++i) {
            __builtin_prefetch(to + counters[digit.of(codes[i + AHEAD])], 1);
            to[counters[digit.of(codes[i])]++] = item(i);
        }
    }
    UNROLLED
    for (; i < count; ++i) to[counters[digit.of(codes[i])]++] = item(i);
}

template <class Counter>
OUT_OF_LINE static void scatter_indices(const u32* codes, Digit digit, u32* to, u64 count,
                                        Counter* counters) {
    const auto index = [](u64 i) { return (u32)i; };
    if (digit.shift)
        scatter(codes, digit, to, count, counters, index);
    else
        scatter(codes, {0, digit.bits}, to, count, counters, index);
}

template <class Counter>
static void radix_sort(const u32* RS_RESTRICT codes, u32 bits, u32* order, u32* spare, u64 count,
                       Counter* RS_RESTRICT counters) {
    const u32 passes = ceil_div(bits, widest_digit(count)), width = ceil_div(bits, passes);
    u32* RS_RESTRICT to = passes % 2 ? order : spare;
    u32* RS_RESTRICT from = passes % 2 ? spare : order;
    Digit digit{0, width};
    count_digits(codes, count, digit, counters);
    scatter_indices(codes, digit, to, count, counters);
    while ((digit.shift += width) < bits) {
        u32* const sorted = to;
        to = from, from = sorted;
        count_digits(codes, count, digit, counters);
        UNROLLED
        for (u64 i = 0; i < count; ++i) to[counters[digit.of(codes[from[i]])]++] = from[i];
    }
}

// Each code's place is the number of codes that sort before it.
static void compare_all(const u32* RS_RESTRICT codes, u32* RS_RESTRICT order, u32 count) {
    u64 unique[FEW];
    for (u64 i = 0; i < count; ++i) unique[i] = (u64)codes[i] * FEW + i;
    typedef i64 Four __attribute__((vector_size(32), aligned(8)));
    for (u64 i = count; i % 4; ++i) unique[i] = 0;
    for (u64 first = 0; first < count; first += 4) {
        Four mine, places{};
        __builtin_memcpy(&mine, unique + first, sizeof mine);
        for (u64 j = 0; j < count; ++j) places -= (i64)unique[j] < mine;
        for (u64 i = 0; i < least<u64>(4, count - first); ++i) order[places[i]] = first + i;
    }
}

OUT_OF_LINE static void sort_digits(const u32* codes, u32 bits, u32* order, u32* spare, u32 count,
                                    Counters counters) {
    if (count <= FEW)
        compare_all(codes, order, count);
    else if (count <= LOCAL)
        radix_sort(codes, bits, order, spare, count, counters.narrow);
    else
        radix_sort(codes, bits, order, spare, count, counters.wide);
}

// Chains on a lattice of states have wide codes, but few different ones. Count them in a hash
// table, and sort those alone. False, soon, if they prove to be many.
//
// Each chain notes its ticket: its slot, and above that its number among the chains of its code.
// Placing them then only reads the table, and does not wait for a neighbour with the same code.
constexpr u32 SLOT_BITS = 11, MOST_TICKETS = (1 << (32 - SLOT_BITS)) - 1;

OUT_OF_LINE static bool sort_by_value(const u32* RS_RESTRICT codes, u32 bits, u32* order,
                                      u32* RS_RESTRICT tickets, u32 count, Counters counters) {
    constexpr u32 SLOTS = 1 << SLOT_BITS, MOST = SLOTS / 4;
    const u32 size_bits = rs_clamp((i32)rs_bit_length(count) - 1, 6, SLOT_BITS),
              size = 1u << size_bits;
    // An empty slot has issued no ticket, and holds a code whose home is elsewhere.
    u32 table[SLOTS], issued[SLOTS];
    u32 values[MOST], homes[MOST], ranking[MOST], spare[MOST], distinct = 0;
    for (u32 slot = 0; slot < size; ++slot) table[slot] = !slot, issued[slot] = slot;
    const auto at_home = [&](u64 i) {
        const u32 slot = tickets[i];
        if (__builtin_expect(table[slot] != codes[i], 0)) return false;
        tickets[i] = issued[slot] += SLOTS;
        return true;
    };
    for (u64 first = 0; first < count; first += CHUNK) {
        const u64 end = least<u64>(first + CHUNK, count);
        for (u64 i = first; i < end; ++i) tickets[i] = codes[i] * 0x9E3779B9u >> (32 - size_bits);
        for (u64 i = first;; ++i) {
            while (i + 4 <= end && at_home(i) && at_home(++i) && at_home(++i) && at_home(++i)) ++i;
            if (i == end) break;
            u32 slot = tickets[i];
            while (issued[slot] != slot && table[slot] != codes[i]) slot = (slot + 1) & (size - 1);
            if (issued[slot] == slot) {
                if (distinct == size / 4) return false;
                table[slot] = values[distinct] = codes[i], homes[distinct++] = slot;
            }
            tickets[i] = issued[slot] += SLOTS;
        }
    }
    sort_digits(values, bits, ranking, spare, distinct, counters);
    u32* const starts = table;
    for (u32 i = 0, before = 0; i < distinct; before += issued[homes[ranking[i++]]] / SLOTS)
        starts[homes[ranking[i]]] = before - 1;
    UNROLLED
    for (u64 i = 0; i < count; ++i) order[starts[tickets[i] % SLOTS] + tickets[i] / SLOTS] = i;
    return true;
}

static void count_up(u32* order, u32 count) {
    for (u32 i = 0; i < count; ++i) order[i] = i;
}

// Write the indices of `count` codes in sorted order. The codes differ only in their low `bits`.
void sort_indices(const u32* codes, u32 bits, u32* order, u32* spare, u32 count, Counters counters);

#if RS_BUILDS(1)
void sort_indices(const u32* codes, u32 bits, u32* order, u32* spare, u32 count,
                  Counters counters) {
    if (!bits) return count_up(order, count);
    const bool may_be_few =
        count > 2 * CHUNK && count <= MOST_TICKETS && bits > widest_digit(count);
    if (may_be_few && sort_by_value(codes, bits, order, spare, count, counters)) return;
    sort_digits(codes, bits, order, spare, count, counters);
}
#endif

RS_FN bool sorts_in_one_pass(u32 count, u32 bits) {
    return count > FEW && count <= LOCAL && bits <= widest_digit(count);
}

// Sort one column in one pass, with no indices.
OUT_OF_LINE static void sort_words(const u32* RS_RESTRICT codes, u32 bits,
                                   const u64* RS_RESTRICT from, u64* RS_RESTRICT to, u64 count,
                                   u16* RS_RESTRICT counters) {
    const Digit digit{0, bits};
    clear_counters(counters, bits);
    // Counting leaves the memory idle, so it fetches in order the lines that will be hit at random.
    u64 i = 0;
    for (; i + 8 <= count; i += 8) {
        __builtin_prefetch(to + i, 1);
        UNROLLED_FULLY
        for (u64 j = 0; j < 8; ++j) ++counters[digit.of(codes[i + j])];
    }
    for (; i < count; ++i) ++counters[digit.of(codes[i])];
    sum_counters(counters, bits);
    scatter(codes, digit, to, count, counters, [from](u64 i) { return from[i]; });
}

// Split one column by a digit that many words share. The counters come from count_digits.
OUT_OF_LINE static void split_words(const u32* RS_RESTRICT codes, Digit digit,
                                    const u64* RS_RESTRICT from, u64* RS_RESTRICT to, u64 count,
                                    u16* RS_RESTRICT counters) {
    UNROLLED
    for (u64 i = 0; i < count; ++i) {
        u64* const place = to + counters[digit.of(codes[i])]++;
        *place = from[i];
        __builtin_prefetch(place + 8, 1);
    }
}
