// A large sorted step, in two passes over memory.
//
// Each block is advanced and split by the top bits of its codes, in place and in cache. Each bucket
// then collects its piece of every block, and is sorted and branched in cache too.
#pragma once
#include "cpu/blocks.h"

class BucketStep {
    Step& step;
    const Job& job;
    const LargeScratch& large;
    Digit top;
    u32 buckets;
    bool recodes;  // a lone column that is its own key gives its codes again for less than they
                   // cost to move

  public:
    explicit BucketStep(Step& step) : step(step), job(step.job), large(step.large) {
        top.bits =
            rs_clamp((i32)step.points.rank_bits - 12, 1, least(BUCKET_BITS, step.coder.bits));
        top.shift = step.coder.bits - top.bits, buckets = 1u << top.bits;
        recodes = job.column_is_key && !job.branches;
    }

    void run() {
        step.share(step.blocks(), [&](Worker& worker, u32 block) { split(worker, block); });
        if (step.abandoned()) return;
        rank_buckets();
        u32 offspring = step.count;
        if (job.branches)
            offspring = plan_large_branch(
                step, [&](u32 block) { measure(block); }, [&] { return total(); });
        step.share(buckets, [&](Worker& worker, u32 bucket) { settle(worker, bucket); });
        step.swap_in_spare();
        step.count = offspring;
    }

  private:
    u16* starts(u64 block) const { return large.piece_starts + block * (buckets + 1); }
    Demand* demands(u64 block) const { return large.piece_demands + block * buckets; }

    void split(Worker& worker, u32 block) {
        const Records& records = worker.records;
        const u32 first = block * BLOCK, size = step.block_size(block);
        if (!step.advance(worker, first, size, records)) return;
        u16* const counters = worker.counters.narrow;
        count_digits(records.codes, size, top, counters);
        copy(starts(block), counters, buckets), starts(block)[buckets] = size;
        if (recodes) {
            split_words(records.codes, top, records.columns[0], step.live[0] + first, size,
                        counters);
            return worker.lap(SORT);
        }
        scatter_indices(records.codes, top, records.order, size, counters);
        gather(step.live.from(first), records.columns, job.live.columns, records.order, size);
        gather(large.codes + first, records.codes, records.order, size);
        worker.lap(SORT);
        if (!job.branches) return;
        gather(large.copies + first, records.copies, records.order, size);
        measure(block);
        worker.lap(BRANCH);
    }

    void rank_buckets() {
        u32* RS_RESTRICT ranks = large.ranks_before;
        for (u32 bucket = 0; bucket <= buckets; ++bucket) ranks[bucket] = 0;
        for (u32 block = 0; block < step.blocks(); ++block)
            for (u64 bucket = 0, end = buckets; bucket <= end; ++bucket)
                ranks[bucket] += starts(block)[bucket];
    }

    void measure(u32 block) {
        const u16* const start = starts(block);
        for (u32 bucket = 0; bucket < buckets; ++bucket)
            demands(block)[bucket] = demand_of(large.copies + block * BLOCK + start[bucket],
                                               start[bucket + 1] - start[bucket]);
    }

    Demand total() {
        Demand* const before = large.demands_before;
        for (u32 bucket = 0; bucket <= buckets; ++bucket) before[bucket] = {};
        for (u32 block = 0; block < step.blocks(); ++block)
            for (u32 bucket = 0; bucket < buckets; ++bucket)
                before[bucket + 1] += demands(block)[bucket];
        for (u32 bucket = 0; bucket < buckets; ++bucket) before[bucket + 1] += before[bucket];
        return before[buckets];
    }

    // The start of it: the processor follows on by itself.
    void prefetch_piece(u32 block, u32 bucket) const {
        const u16* const start = starts(block) + bucket;
        for (u32 i = start[0]; i < least<u32>(start[1], start[0] + 128); i += 8)
            __builtin_prefetch(step.live[0] + block * BLOCK + i, 0, 2);
    }

    bool is_tied(u32 bucket) const {
        u32 in_any = 0, in_all = ~0u;
        for (u32 block = 0; block < step.blocks(); ++block) {
            const u32* const codes = large.codes + block * BLOCK;
            for (u64 i = starts(block)[bucket], end = starts(block)[bucket + 1]; i < end; ++i)
                in_any |= codes[i], in_all &= codes[i];
        }
        return in_any == in_all;
    }

    // Equal codes are in order as they lie, as when all chains start from one state.
    void pass_through(Worker& worker, u32 bucket, u32 rank, Demand before) const {
        for (u32 block = 0; block < step.blocks() && !stopped(job); ++block) {
            const u16* const start = starts(block) + bucket;
            const u32 first = block * BLOCK + start[0], length = start[1] - start[0];
            step.emit(worker, unsorted(step.live.from(first), large.copies + first), length,
                      step.spare(), rank, before);
            rank += length;
            if (job.branches) before += demands(block)[bucket];
        }
    }

    void settle(Worker& worker, u32 bucket) {
        const u32 rank = large.ranks_before[bucket], size = large.ranks_before[bucket + 1] - rank;
        if (!size || stopped(job)) return;
        const Demand before = job.branches ? large.demands_before[bucket] : Demand{};
        if (size > LOCAL && !recodes && is_tied(bucket))
            return pass_through(worker, bucket, rank, before);
        const Records records = size <= LOCAL ? worker.records : large.overflow.from(rank);
        for (u32 block = 0, filled = 0; block < step.blocks(); ++block) {
            if (block + 2 < step.blocks()) prefetch_piece(block + 2, bucket);
            const u16* const start = starts(block) + bucket;
            const u32 first = block * BLOCK + start[0], length = start[1] - start[0];
            if (!length) continue;
            for (u32 j = 0; j < job.live.columns; ++j)
                copy(records.columns[j] + filled, step.live[j] + first, length);
            if (!recodes) copy(records.codes + filled, large.codes + first, length);
            if (job.branches) copy(records.copies + filled, large.copies + first, length);
            filled += length;
        }
        if (recodes) step.coder.encode_exactly(records.columns[0], records.codes, size);
        step.settle(worker, records, size, top.shift, step.spare(), rank, before);
    }
};
