// A step of up to LOCAL chains: one thread does it all, in its own cache.
#pragma once
#include "cpu/step.h"

// Pass `position` of the batch sort, on those of its batches that lie in ranks [first, end).
static void sort_batches(const Step& step, const Records& records, u32 position, u32 first, u32 end,
                         Counters counters) {
    const u32 bits = step.coder.maps[position].bits, rank_bits = step.points.rank_bits;
    if (!position)
        return sort_indices(records.codes, bits, records.order, records.spare, end, counters);
    const u32 batch_size = 1u << (rank_bits - rs_batch_bits(rank_bits, position, step.job.keys));
    for (; first < end; first += batch_size) {
        // The first key's codes have served, so their row takes this key's, in the present order.
        const Records batch = records.from(first);
        const u32 size = least(batch_size, end - first);
        gather(batch.codes, records.codes + position * records.stride, batch.order, size);
        u32* const within = batch.codes + step.job.keys * records.stride;
        sort_indices(batch.codes, bits, within, batch.spare, size, counters);
        gather(batch.spare, batch.order, within, size);
        copy(batch.order, batch.spare, size);
    }
}

static void small_step(Step& step) {
    const Job& job = step.job;
    Worker& worker = *step.leader;
    Records records = worker.records;
    records.columns = step.live;  // in place, so that the stores find their lines in the cache
    const u32 count = step.count;
    if (!step.advance(worker, 0, count, records)) return;
    step.packed = step.packed_blocks[0];
    if (!job.branches && !job.keys) return;
    if (job.branches) {
        Demand demand = demand_of(records.copies, count);
        if (step.plan_branch(demand, records.copies)) {
            cut_to_fit(records.copies, records.columns[0], count, step.plan);
            demand = demand_of(records.copies, count);
        }
        step.count = rs_bound(demand.total, step.plan);
        worker.lap(BRANCH);
    }
    if (sorts_in_batches(job)) {
        for (u32 k = 0; k < job.keys; ++k)
            sort_batches(step, records, k, 0, count, worker.counters);
        step.emit(worker, records, count, step.spare(), 0, {});
    } else if (job.keys) {
        step.settle(worker, records, count, step.coder.bits, step.spare(), 0, {});
    } else {
        step.emit(worker, unsorted(records.columns, records.copies), count, step.spare(), 0, {});
    }
    step.swap_in_spare();
}
