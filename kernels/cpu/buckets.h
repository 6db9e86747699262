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
    // A lone column that is its own key gives its codes again for less than they cost to move.
    bool recodes;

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
        step.unpack_if_outgrown(step.live);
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
        const ColumnList held = step.packing.held(step.packed_blocks[block]);
        gather(step.live.from(first), records.columns, held, records.order, size);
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

    // Call each(first, length, filled) for the bucket's pieces, where `filled` chains come before.
    template <class Body>
    void for_pieces(u32 bucket, const Body& each) const {
        for (u32 block = 0, filled = 0; block < step.blocks() && !stopped(job); ++block) {
            if (block + 2 < step.blocks()) prefetch_piece(block + 2, bucket);
            const u16* const start = starts(block) + bucket;
            const u32 length = start[1] - start[0];
            if (length) each(block * BLOCK + start[0], length, filled);
            filled += length;
        }
    }

    void settle(Worker& worker, u32 bucket) const {
        const u32 rank = large.ranks_before[bucket], size = large.ranks_before[bucket + 1] - rank;
        const Demand before = job.branches ? large.demands_before[bucket] : Demand{};
        if (size > LOCAL && !recodes) return settle_crowded(worker, bucket, rank, size, before);
        const Records records = size <= LOCAL ? worker.records : large.overflow.from(rank);
        for_pieces(bucket, [&](u32 first, u32 length, u32 filled) {
            for (const u32 j : step.held())
                copy(records.columns[j] + filled, step.live[j] + first, length);
            if (!recodes) copy(records.codes + filled, large.codes + first, length);
            if (job.branches) copy(records.copies + filled, large.copies + first, length);
        });
        if (!size || stopped(job)) return;
        if (recodes) step.coder.encode_exactly(records.columns[0], records.codes, size);
        step.settle(worker, records, size, top.shift, step.spare(), rank, before);
    }

    // A bucket that no cache holds gains nothing from a copy, so its chains are read where they
    // lie.
    void settle_crowded(Worker& worker, u32 bucket, u32 rank, u32 size, Demand before) const {
        if (is_tied(bucket)) {  // as when all chains start from one state
            return for_pieces(bucket, [&](u32 first, u32 length, u32 filled) {
                const Records piece = unsorted(step.live.from(first), large.copies + first);
                step.emit(worker, piece, length, step.spare(), rank + filled, before);
                if (job.branches) before += demands(first / BLOCK)[bucket];
            });
        }
        const Records room = large.overflow.from(rank);
        for_pieces(bucket, [&](u32 first, u32 length, u32 filled) {
            copy(room.codes + filled, large.codes + first, length);
        });
        if (stopped(job)) return;
        sort_indices(room.codes, top.shift, room.order, room.spare, size, worker.counters);
        u32* const places = room.codes;
        for_pieces(bucket, [&](u32 first, u32 length, u32 filled) {
            for (u64 i = 0; i < length; ++i) places[filled + i] = first + i;
        });
        if (stopped(job)) return;
        for (u64 i = 0; i < size; ++i) room.order[i] = places[room.order[i]];
        const Records records{step.live, nullptr, large.copies, room.order, nullptr, 0};
        step.emit(worker, records, size, step.spare(), rank, before);
    }
};
