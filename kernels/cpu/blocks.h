// Steps that threads share in blocks of consecutive ranks.
#pragma once
#include "cpu/small.h"

// Plan a large step's branching, and return its offspring. `total()` adds up what `measure(block)`
// has found for every block; both run again if copies are cut.
template <class Measure, class Total>
static u32 plan_large_branch(Step& step, const Measure& measure, const Total& total) {
    Demand demand = total();
    if (step.plan_branch(demand, step.large.copies)) {
        step.share(step.blocks(), [&](Worker&, u32 block) {
            const u32 first = block * BLOCK, size = step.block_size(block);
            cut_to_fit(step.large.copies + first, step.live[0] + first, size, step.plan);
            measure(block);
        });
        demand = total();
    }
    return rs_bound(demand.total, step.plan);
}

// Branch the live chains as they lie, once `prepare(worker, block)` has put them in place.
template <class Prepare>
static void finish_in_blocks(Step& step, const Prepare& prepare) {
    const LargeScratch& large = step.large;
    const auto measure = [&](u32 block) {
        large.piece_demands[block] =
            demand_of(large.copies + block * BLOCK, step.block_size(block));
    };
    step.share(step.blocks(), [&](Worker& worker, u32 block) {
        prepare(worker, block);
        if (step.job.branches) measure(block), worker.lap(BRANCH);
    });
    if (!step.job.branches || step.abandoned()) return;
    step.unpack_if_outgrown(step.live);
    const u32 offspring = plan_large_branch(step, measure, [&] {
        Demand running{};
        for (u32 block = 0; block < step.blocks(); ++block)
            large.demands_before[block] = running, running += large.piece_demands[block];
        return running;
    });
    step.share(step.blocks(), [&](Worker& worker, u32 block) {
        if (stopped(step.job)) return;
        const u32 first = block * BLOCK;
        step.emit(worker, unsorted(step.live.from(first), large.copies + first),
                  step.block_size(block), step.spare(), first, large.demands_before[block]);
    });
    step.swap_in_spare();
    step.count = offspring;
}

static void unsorted_step(Step& step) {
    finish_in_blocks(step, [&](Worker& worker, u32 block) {
        const u32 first = block * BLOCK;
        const Records in_place = unsorted(step.live.from(first), step.large.copies + first);
        step.advance(worker, first, step.block_size(block), in_place);
    });
}

static void large_batch_step(Step& step) {
    const Records& records = step.large.overflow;
    step.share(step.blocks(), [&](Worker& worker, u32 block) {
        step.advance(worker, block * BLOCK, step.block_size(block), records.from(block * BLOCK));
    });
    if (!step.abandoned()) step.unpack_if_outgrown(records.columns);
    const u32 rank_bits = step.points.rank_bits;
    for (u32 k = 0; k < step.job.keys && !step.abandoned(); ++k) {
        const u32 batch_size = 1u << (rank_bits - rs_batch_bits(rank_bits, k, step.job.keys));
        const u32 span = batch_size > BLOCK ? batch_size : BLOCK;
        step.share(ceil_div(step.count, span), [&](Worker& worker, u32 task) {
            const u32 first = task * span, end = first + least(span, step.count - first);
            sort_batches(step, records, k, first, end, worker.counters);
            worker.lap(SORT);
        });
    }
    if (step.abandoned()) return;
    finish_in_blocks(step, [&](Worker& worker, u32 block) {
        const u32 first = block * BLOCK, size = step.block_size(block),
                  *order = records.order + first;
        gather(step.live.from(first), records.columns, step.held(), order, size);
        if (step.job.branches) gather(step.large.copies + first, records.copies, order, size);
        worker.lap(SORT);
    });
}
