// Writes the next population from chains in sorted order.
#pragma once
#include "branch.cuh"
#include "cpu/scratch.h"

// Sums over some chains of their expected copies.
struct Demand {
    u64 total, parks;

    void operator+=(Demand other) { total += other.total, parks += other.parks; }
};

OUT_OF_LINE static Demand demand_of(const u32* copies, u64 count) {
    u64 total = 0;
    u32 parks = 0;
    for (u64 i = 0; i < count; ++i) total += copies[i], parks += copies[i] == RS_PARK;
    return {total - (u64)parks * RS_PARK, parks};
}

// The `base` of rs_plan_branch.
static u64 first_copies(const u32* copies, u32 count) {
    u64 base = 0;
    for (u32 i = 0; i < count; ++i)
        base += copies[i] == RS_PARK ? 0 : least(copies[i], RS_ONE_COPY);
    return base;
}

OUT_OF_LINE static void cut_to_fit(u32* copies, u64* weights, u32 count, const RsBranch& plan) {
    for (u32 i = 0; i < count; ++i) {
        const u32 granted = copies[i] == RS_PARK ? RS_PARK : rs_granted(copies[i], plan);
        if (granted != copies[i]) weights[i] = rs_carry_weight(weights[i], copies[i], granted);
        copies[i] = granted;
    }
}

static void gather(Columns to, Columns from, u32 columns, const u32* RS_RESTRICT indices,
                   u32 count) {
    for (u32 j = 0; j < columns; ++j) gather(to[j], from[j], indices, count);
}

constexpr u32 GROUP = 16;  // chains that are tested together for having one copy each

// Collects the parents of consecutive rows, and copies their columns a few hundred at a time.
struct Nursery {
    static constexpr u32 FULL = 512;

    Columns to, from;
    u32 columns;
    i64 clone_column;
    u32 slots[GROUP + FULL + 5 * GROUP];  // parents()[-1] is the parent of the last row written

    Nursery(Columns to, Columns from, u32 columns, i64 clone_column)
        : to(to), from(from), columns(columns), clone_column(clone_column) {
        parents()[-1] = ~0u;
    }

    u32* parents() { return slots + GROUP; }

    // Write the rows of the parents up to `end`, and return where the next parent goes.
    OUT_OF_LINE u32* flush(const u32* end) {
        u32* const first = parents();
        const i64 count = end - first;
        for (u32 j = 0; j < columns; ++j)
            if (j != clone_column) gather(to[j], from[j], first, count);
        if (u64* const clones = clone_column < 0 ? nullptr : to[clone_column])
            for (i64 i = 0; i < count; ++i) clones[i] = first[i] == first[i - 1];
        to = to.from(count), first[-1] = end[-1];
        return first;
    }
};

RS_FN bool all_single(const u32* copies) {
    u64 pairs[GROUP / 2], differences = 0;
    __builtin_memcpy(pairs, copies, sizeof pairs);
    for (u32 i = 0; i < GROUP / 2; ++i)
        differences |= pairs[i] ^ ((u64)RS_ONE_COPY << 32 | RS_ONE_COPY);
    return !differences;
}

template <u32 MODE>
static void branch_as(const Records& records, u32 count, RsBranch plan, u64 running, Nursery& born,
                      Nursery& retired) {
    plan.mode = MODE;
    u32 bound = rs_bound(running, plan), ranks[CHUNK], sorted_copies[CHUNK];
    u32 *next = born.parents(), *const full = next + Nursery::FULL;
    for (u32 first = 0; first < count; first += CHUNK) {
        const u32 size = least(CHUNK, count - first);
        const u32* const indices = records.order ? records.order + first : ranks;
        const u32* const copies = records.order ? sorted_copies : records.copies + first;
        if (records.order)
            gather(sorted_copies, records.copies, indices, size);
        else
            for (u32 i = 0; i < CHUNK; ++i) ranks[i] = first + i;
        u32* next_retired = retired.parents();
        for (u64 group = 0; group < size; group += GROUP) {
            const u64 end = least<u64>(group + GROUP, size);
            if (next >= full) next = born.flush(next);
            // Most chains just go on, and in sorted order those that do not lie together.
            if (MODE != RS_BRANCH_HELD && end == group + GROUP && all_single(copies + group)) {
                copy(next, indices + group, GROUP);
                next += GROUP, bound += GROUP, running += (u64)GROUP * RS_ONE_COPY;
                continue;
            }
            for (u64 i = group; i < end; ++i) {
                const u32 index = indices[i];
                if (__builtin_expect(copies[i] == RS_PARK, 0)) {
                    *next_retired++ = index;
                    continue;
                }
                const u32 before = bound;
                bound = rs_bound(running += copies[i], plan);
                u32 children = bound - before;
                for (; __builtin_expect(children > 4, 0); children -= 4) {
                    next[0] = next[1] = next[2] = next[3] = index, next += 4;
                    if (next >= full) next = born.flush(next);
                }
                next[0] = next[1] = next[2] = next[3] = index, next += children;
            }
        }
        if (next_retired != retired.parents()) retired.flush(next_retired);
    }
    born.flush(next);
}

// Branch `count` records, in their order or, with none, as they lie. `running` sums the copies of
// the chains that sort before them, and `parked` starts at the first free row.
OUT_OF_LINE static void branch(const Job& job, const Records& records, u32 count,
                               const RsBranch& plan, u64 running, Columns live, Columns parked) {
    Nursery born(live.from(rs_bound(running, plan)), records.columns, job.live.columns,
                 job.clone_column);
    Nursery retired(parked, records.columns, job.live.columns, -1);
    if (plan.mode == RS_BRANCH_HELD)
        branch_as<RS_BRANCH_HELD>(records, count, plan, running, born, retired);
    else
        branch_as<RS_BRANCH_FREE>(records, count, plan, running, born, retired);
}
