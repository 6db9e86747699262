// Writes the next population from chains in sorted order.
#pragma once
#include "branch.cuh"
#include "cpu/packing.h"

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

static void gather(Columns to, Columns from, ColumnList columns, const u32* RS_RESTRICT indices,
                   u32 count) {
    for (const u32 j : columns) gather(to[j], from[j], indices, count);
}

// Lists the parent of each offspring, and then copies one column at a time, which stays in cache.
struct Brood {
    const Job& job;
    const Packing& packing;
    bool packed;  // the records and the offspring; parked chains never are
    const Records& records;
    u32 *parents, *parking;
    Columns live, parked;
    u64 first = 0;       // the row of parents[0]
    u32 previous = ~0u;  // the parent of the row before it

    // Write the offspring up to row `end`.
    OUT_OF_LINE void bear(u64 end) {
        const u64 count = end - first;
        if (!count) return;
        for (const u32 j : packing.held(packed)) {
            u64* RS_RESTRICT to = live[j] + first;
            if (j != job.clone_column) {
                gather(to, records.columns[j], parents, count);
                continue;
            }
            const u32* RS_RESTRICT from = parents;
            to[0] = from[0] == previous;
            for (u64 i = 1; i < count; ++i) to[i] = from[i] == from[i - 1];
        }
        previous = parents[count - 1], first = end;
    }

    // Branch up to LOCAL chains, and return the running sum of the copies.
    //
    // A chain is listed LITTER times, whatever its number of offspring: the next overwrites the surplus.
    // So only larger litters take a branch that depends on the roulette.
    template <u32 MODE>
    OUT_OF_LINE u64 branch(const u32* next, const u32* end, u64 running, RsBranch plan) {
        const u32* const copies = records.copies;
        // With the offset taken in, a free step finds a row by one shift.
        const u64 offset = MODE == RS_BRANCH_FREE ? rs_first_offset(plan) : 0;
        plan.mode = MODE, running += offset;
        const auto row_of = [&](u64 sum) -> u64 {
            return MODE == RS_BRANCH_FREE ? sum >> RS_COPY_BITS : rs_bound(sum, plan);
        };
        // So many expected copies never give more than a litter.
        const double most =
            MODE == RS_BRANCH_FREE ? LITTER * RS_ONE_COPY : (LITTER - 0.01) / plan.ratio;
        const u32 few = most < RS_PARK ? (u32)most : RS_PARK - 1;
        typedef u32 Litter __attribute__((vector_size(4 * LITTER), aligned(4), may_alias));
        u32 parks = 0;
        for (;; ++next) {
            const u64 list = (u64)parents - 4 * first;
            UNROLLED
            for (; next < end; ++next) {
                const u32 parent = *next, expected = copies[parent];
                if (__builtin_expect(expected > few, 0)) break;
                *(Litter*)(list + 4 * row_of(running)) = Litter{} + parent;
                running += expected;
            }
            if (next == end) break;
            if (copies[*next] == RS_PARK) {
                parking[parks++] = *next;
                continue;
            }
            u64 row = row_of(running);
            for (const u64 last = row_of(running += copies[*next]); row < last; row += LITTER) {
                if (row - first >= LOCAL) bear(row);
                *(Litter*)(parents + (row - first)) = Litter{} + *next;
            }
        }
        bear(row_of(running));
        if (parks) gather(parked, records.columns, packing.held(packed), parking, parks);
        if (parks && packed) packing.unpack(parked, parked, parks);
        parked = parked.from(parks);
        return running - offset;
    }
};

// Branch `count` records in their order. `before` sums the copies of the chains that sort before
// them. The brood's `parked` starts at the first free row.
void branch(Brood brood, u32 count, const RsBranch& plan, u64 before);

#if RS_BUILDS(1)
void branch(Brood brood, u32 count, const RsBranch& plan, u64 before) {
    brood.first = rs_bound(before, plan);
    for (u64 done = 0; done < count; done += LOCAL) {
        const u32* const next = brood.records.order + done;
        const u32* const end = next + least<u64>(LOCAL, count - done);
        before = plan.mode == RS_BRANCH_HELD ? brood.branch<RS_BRANCH_HELD>(next, end, before, plan)
                                             : brood.branch<RS_BRANCH_FREE>(next, end, before, plan);
    }
}
#endif
