// Writes the next population from chains in sorted order.
#pragma once
#include "branch.cuh"
#include "cpu/scratch.h"

// Sums over some chains of their expected copies.
struct Demand {
    u64 total, parks;

    void operator+=(Demand other) { total += other.total, parks += other.parks; }
};

RS_FN Demand demand_of(const u32* copies, u32 count) {
    u64 total = 0;
    u32 parks = 0;
    for (u32 i = 0; i < count; ++i) total += copies[i], parks += copies[i] == RS_PARK;
    return {total - (u64)parks * RS_PARK, parks};
}

// The `base` of rs_plan_branch.
static u64 first_copies(const u32* copies, u32 count) {
    u64 base = 0;
    for (u32 i = 0; i < count; ++i) base += copies[i] == RS_PARK ? 0 : least(copies[i], RS_ONE_COPY);
    return base;
}

static void cut_to_fit(u32* copies, u64* weights, u32 count, const RsBranch& plan) {
    for (u32 i = 0; i < count; ++i) {
        const u32 granted = copies[i] == RS_PARK ? RS_PARK : rs_granted(copies[i], plan);
        if (granted != copies[i]) weights[i] = rs_carry_weight(weights[i], copies[i], granted);
        copies[i] = granted;
    }
}

static void gather(Columns to, Columns from, u32 columns, const u32* RS_RESTRICT indices, u32 count) {
    for (u32 column = 0; column < columns; ++column) {
        u64* RS_RESTRICT target = to[column];
        const u64* RS_RESTRICT source = from[column];
        for (u32 i = 0; i < count; ++i) target[i] = source[indices[i]];
    }
}

// Collects parents, and copies their rows a few hundred at a time.
struct Nursery {
    static constexpr u32 SIZE = 512;

    Columns to, from;
    u32 columns;
    i64 clone_column;
    u32 count = 0;
    u32 slots[1 + SIZE + 4 * LANES];  // the last parent of the rows before, then those waiting

    Nursery(const Job& job, Columns target, Columns source)
        : to(target), from(source), columns(job.live.columns), clone_column(job.clone_column) {
        slots[0] = ~0u;
    }

    u32* parents() { return slots + 1; }

    void flush() {
        gather(to, from, columns, parents(), count);
        if (clone_column >= 0)
            for (u32 i = 0; i < count; ++i) to[clone_column][i] = slots[i + 1] == slots[i];
        to = to.from(count), slots[0] = slots[count], count = 0;
    }
};

// Branch `count` records, in the given order or else as they lie. `running` sums the copies of the
// chains that sort before them, and `parked` starts at the first free row.
static void branch(const Job& job, const Records& records, const u32* order, u32 count,
                   const RsBranch plan, u64 running, Columns live, Columns parked) {
    u32 bound = rs_bound(running, plan);
    Nursery nursery(job, live.from(bound), records.columns);
    u32* const parents = nursery.parents();
    u32 waiting = 0;
    const auto flush = [&] { nursery.count = waiting, nursery.flush(), waiting = 0; };
    for (u32 i = 0; i < count; ++i) {
        const u32 index = order ? order[i] : i, copies = records.copies[index];
        if (copies == RS_PARK) {
            gather(parked, records.columns, job.live.columns, &index, 1);
            parked = parked.from(1);
            continue;
        }
        running += copies;
        const u32 next = rs_bound(running, plan);
        u32 children = next - bound;
        bound = next;
        for (; children > 2; --children) {
            parents[waiting++] = index;
            if (waiting >= Nursery::SIZE) flush();
        }
        parents[waiting] = parents[waiting + 1] = index;
        waiting += children;
        if (waiting >= Nursery::SIZE) flush();
    }
    flush();
}
