// One lock-step of one replication.
#pragma once
#include "cpu/codes.h"
#include "cpu/draw.h"
#include "cpu/offspring.h"
#include "cpu/sort.h"
#include "cpu/team.h"

constexpr u32 NO_FAULT = ~0u;

// Takes replications through their steps.
struct Leader {
    Job& job;
    Team& team;
    Points points;
    Coder coder;
    u64* shared;

    // Only large steps use these.
    u32 *codes, *copies;  // beside the live chains
    Records overflow;     // for whatever outgrows a worker's records
    u32* piece_starts;    // [block][bucket], and one more for the block's end
    Demand* piece_demands;
    u32* bucket_starts;
    Demand* bucket_demands;  // of all the buckets before each
    u64** spare;

    u64 replication;
    Columns live;
    u32 count, failed_rank;
    RsBranch plan;
    Columns parked;

    Leader(Arena& arena, Job& job, Team& team)
        : job(job), team(team), points(arena, job), coder(job) {
        const u64 large = job.capacity > LOCAL ? job.capacity : 0;
        const u64 pieces = ceil_div(large, BLOCK) * (BUCKETS + 1);
        shared = arena.take<u64>(3 + job.param_count);
        codes = arena.take<u32>(large + LANES), copies = arena.take<u32>(large + LANES);
        overflow = take_records(arena, job, large);
        piece_starts = arena.take<u32>(pieces), piece_demands = arena.take<Demand>(pieces);
        bucket_starts = arena.take<u32>(BUCKETS + 1);
        bucket_demands = arena.take<Demand>(BUCKETS + 1 + ceil_div(large, BLOCK));
    }

    void run(Worker& worker, u64 new_replication) {
        replication = new_replication;
        shared[1] = job.streams[replication];
        for (u64 j = 0; j < job.param_count; ++j)
            shared[3 + j] = rs_bits(job.params[replication * job.param_count + j]);
        count = job.live.counts[replication];
        u64 steps = 0;
        worker.lap(STAGES);
        for (u64 step = job.first; step < job.last && count && !stopped(job); ++step) {
            steps += count;
            begin(worker, step);
            if (!job.keys && !job.branches) step_in_place(worker);
            else if (count <= LOCAL || sorts_in_batches(job)) step_whole(worker);
            else if (job.keys) step_in_buckets(worker);
            else step_in_blocks(worker);
            if (failed_rank != NO_FAULT) return report_fault(step);
        }
        job.live.counts[replication] = count, job.steps[replication] = steps;
    }

  private:
    u32 blocks() const { return ceil_div(count, BLOCK); }
    u32 block_size(u32 block) const { return least(BLOCK, count - block * BLOCK); }
    bool abandoned() const { return failed_rank != NO_FAULT || stopped(job); }

    void report_fault(u64 step) {
        u64 none = 0;
        if (stopped(job)) return;  // lower ranks may not have been tried
        if (__atomic_compare_exchange_n(&job.faulty, &none, replication + 1, false, __ATOMIC_RELAXED,
                                        __ATOMIC_RELAXED))
            job.fault[FAULT_STEP] = step, job.fault[FAULT_RANK] = failed_rank, job.fault[FAULT_COUNT] = count;
        __atomic_store_n(&job.stop, 1, __ATOMIC_RELAXED);
    }

    void begin(Worker& worker, u64 step) {
        live = job.live.of(replication), failed_rank = NO_FAULT;
        shared[0] = step, shared[2] = rs_bits(job.scales[replication]);
        // The spare lanes of the last vector get a real chain, as a rule may be slow on nonsense.
        for (u32 column = 0; column < job.live.columns; ++column) {
            const u64 last = live[column][count - 1];
            for (u32 i = 0; i < LANES; ++i) live[column][(u64)count + i] = last;
        }
        points.prepare(job, shared[1], step, count);
        if (job.keys && count > CHUNK) probe(worker);
    }

    u64 call_rule(Worker& worker, Columns before, Columns after, u32 size) const {
        const Chunk chunk{before,        after,         worker.uniforms, worker.ranks, worker.keys,
                          worker.copies, worker.failed, shared,          size};
        return job.advance(job.data, &chunk);
    }

    // Advance the sampled chains ahead of the rest. With the key maps known, every chunk's keys
    // become codes while they are in the first cache, and are never stored.
    void probe(Worker& worker) {
        u32 places[RS_SAMPLE];
        for (u32 i = 0; i < RS_SAMPLE; ++i) {
            const u32 rank = rs_sample_rank(i, count);
            places[i] = i, worker.ranks[i] = rank;
            for (u32 j = 0; j < job.live.columns; ++j) worker.probe[j][i] = live[j][rank];
            for (u32 j = 0; j < job.uniforms; ++j) worker.uniforms[j * CHUNK + i] = points.at(j, rank);
        }
        call_rule(worker, worker.probe, worker.records.columns, RS_SAMPLE);
        coder.fit(worker.keys, places, points.rank_bits);
    }

    void note_fault(u32 rank) {
        u32 lowest = __atomic_load_n(&failed_rank, __ATOMIC_RELAXED);
        while (rank < lowest && !__atomic_compare_exchange_n(&failed_rank, &lowest, rank, true,
                                                             __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
    }

    // Advance `size` live chains from rank `first` into `to`. False if the step is abandoned.
    bool advance(Worker& worker, u32 first, u32 size, const Records& to) {
        for (u32 done = 0; done < size; done += CHUNK) {
            const u32 rank = first + done, real = least(CHUNK, size - done);
            const u32 padded = ceil_div(real, LANES) * LANES;
            if (stopped(job) || __atomic_load_n(&failed_rank, __ATOMIC_RELAXED) < rank) return false;
            points.fill(worker.uniforms, rank, padded);
            for (u32 i = 0; i < padded; ++i) worker.ranks[i] = (u64)rank + i;
            if (call_rule(worker, live.from(rank), to.columns.from(done), padded))
                for (u32 i = 0; i < real; ++i)
                    if (worker.failed[i]) return note_fault(rank + i), false;
            if (job.branches)
                for (u32 i = 0; i < padded; ++i) to.copies[(u64)done + i] = worker.copies[i];
            worker.lap(ADVANCE);
            if (!job.keys) continue;
            if (count <= CHUNK) {
                u32 places[RS_SAMPLE];
                for (u32 i = 0; i < RS_SAMPLE; ++i) places[i] = rs_sample_rank(i, count);
                coder.fit(worker.keys, places, points.rank_bits);
            }
            coder.encode(worker.keys, to.codes + done, to.columns.stride, padded);
            worker.lap(SORT);
        }
        return true;
    }

    // Decide how to branch, given the demand of all chains. True if copies must be cut to fit.
    bool plan_branch(Demand demand, const u32* all_copies) {
        const u32 before = job.parked.counts[replication], after = before + demand.parks;
        const bool tight = !job.hold && demand.total > (job.capacity - after) << RS_COPY_BITS;
        plan = rs_plan_branch(demand.total, tight ? first_copies(all_copies, count) : 0, after,
                              job.capacity, job.hold, shared[1], shared[0]);
        parked = job.parked.of(replication).from(before);
        if (demand.parks) job.parked.counts[replication] = after;
        if (job.hold) job.scales[replication] = rs_next_scale(job.scales[replication], plan);
        if (tight) ++job.capped[replication];
        return tight;
    }

    // Sort records by the low `bits` of their codes, and write what becomes of them. `rank` and
    // `before` are the number and the demand of the chains that sort before them.
    void settle(Worker& worker, const Records& records, u32 size, u32 bits, Columns to, u32 rank,
                Demand before) const {
        if (!job.branches && job.live.columns == 1 && size > FEW && bits <= widest_digit(size)) {
            sort_words(records.codes, bits, records.columns[0], to[0] + rank, size, worker.counters);
            return worker.lap(SORT);
        }
        sort_indices(records.codes, bits, records.order, records.spare, size, true, worker.counters);
        emit(worker, records, size, to, rank, before);
    }

    void emit(Worker& worker, const Records& records, u32 size, Columns to, u32 rank, Demand before) const {
        if (!job.branches) gather(to.from(rank), records.columns, job.live.columns, records.order, size);
        worker.lap(SORT);
        if (!job.branches) return;
        branch(job, records, records.order, size, plan, before.total, to, parked.from(before.parks));
        worker.lap(BRANCH);
    }

    void swap_in_spare() {
        job.live.words[replication] = *spare;
        *spare = live.words;
    }

    void advance_in_place(Worker& worker, u32 block) {
        const u32 first = block * BLOCK, end = first + block_size(block);
        for (u32 rank = first; rank < end; rank += CHUNK) {
            const u32 size = least(CHUNK, end - rank);
            if (!advance(worker, rank, size, worker.records)) return;
            for (u32 j = 0; j < job.live.columns; ++j) copy(live[j] + rank, worker.records.columns[j], size);
            if (job.branches) copy(copies + rank, worker.records.copies, size);
        }
    }

    void step_in_place(Worker& leader) {
        if (count <= BLOCK) return advance_in_place(leader, 0);
        team.for_each(blocks(), leader, [&](Worker& worker, u32 block) { advance_in_place(worker, block); });
    }

    void step_whole(Worker& leader) {
        const Records& records = count <= LOCAL ? leader.records : overflow;
        if (count <= LOCAL) advance(leader, 0, count, records);
        else team.for_each(blocks(), leader, [&](Worker& worker, u32 block) {
            advance(worker, block * BLOCK, block_size(block), records.from(block * BLOCK));
        });
        if (abandoned()) return;
        Demand demand{};
        if (job.branches && plan_branch(demand = demand_of(records.copies, count), records.copies)) {
            cut_to_fit(records.copies, records.columns[0], count, plan);
            demand = demand_of(records.copies, count);
        }
        leader.lap(BRANCH);
        if (sorts_in_batches(job)) {
            for (u32 k = 0; k < job.keys; ++k) {
                const u32 size = 1u << (points.rank_bits - rs_batch_bits(points.rank_bits, k, job.keys));
                for (u32 first = 0; first < count; first += size)
                    sort_indices(records.codes + k * records.columns.stride, coder.maps[k].bits,
                                 records.order + first, records.spare + first,
                                 least(size, count - first), k == 0, leader.counters);
            }
            emit(leader, records, count, live, 0, {});
        } else if (job.keys) {
            settle(leader, records, count, coder.bits, live, 0, {});
        } else {
            branch(job, records, nullptr, count, plan, 0, live, parked);
            leader.lap(BRANCH);
        }
        if (job.branches) count = rs_bound(demand.total, plan);
    }

    // Turn the demands of `groups` groups into those before each, and plan. `measure` finds them.
    template <class Measure, class Sum>
    Demand plan_large(Worker& leader, const Measure& measure, const Sum& sum) {
        Demand demand = sum();
        if (!plan_branch(demand, copies)) return demand;
        team.for_each(blocks(), leader, [&](Worker&, u32 block) {
            cut_to_fit(copies + block * BLOCK, live[0] + block * BLOCK, block_size(block), plan);
            measure(block);
        });
        return sum();
    }

    void step_in_blocks(Worker& leader) {
        const auto measure = [&](u32 block) {
            piece_demands[block] = demand_of(copies + block * BLOCK, block_size(block));
        };
        team.for_each(blocks(), leader, [&](Worker& worker, u32 block) {
            advance_in_place(worker, block), measure(block);
        });
        if (abandoned()) return;
        const Demand demand = plan_large(leader, measure, [&] {
            Demand running{};
            for (u32 block = 0; block < blocks(); ++block)
                bucket_demands[block] = running, running += piece_demands[block];
            return running;
        });
        team.for_each(blocks(), leader, [&](Worker& worker, u32 block) {
            if (stopped(job)) return;
            const Records records{live.from(block * BLOCK), nullptr, copies + block * BLOCK, nullptr, nullptr};
            branch(job, records, nullptr, block_size(block), plan, bucket_demands[block].total,
                   {*spare, live.stride}, parked.from(bucket_demands[block].parks));
            worker.lap(BRANCH);
        });
        swap_in_spare();
        count = rs_bound(demand.total, plan);
    }

    // Each block is advanced and split by the top bits of its codes, in place and in cache. Each
    // bucket then collects its piece of every block, and is sorted and branched in cache too.
    void step_in_buckets(Worker& leader) {
        const u32 top = rs_clamp(points.rank_bits - 13, 1, least(BUCKET_BITS, coder.bits));
        const u32 low = coder.bits - top, buckets = 1u << top, row = buckets + 1;
        const auto measure = [&](u32 block) {
            const u32* starts = piece_starts + (u64)block * row;
            for (u32 bucket = 0; bucket < buckets; ++bucket)
                piece_demands[(u64)block * row + bucket] = demand_of(
                    copies + block * BLOCK + starts[bucket], starts[bucket + 1] - starts[bucket]);
        };
        team.for_each(blocks(), leader, [&](Worker& worker, u32 block) {
            const Records& records = worker.records;
            const u32 first = block * BLOCK, size = block_size(block);
            if (!advance(worker, first, size, records)) return;
            u32* RS_RESTRICT counters = worker.counters;
            count_digits(records.codes, size, low, top, counters);
            copy(piece_starts + (u64)block * row, counters, buckets);
            piece_starts[(u64)block * row + buckets] = size;
            if (job.live.columns == 1 && !job.branches) {
                u64* RS_RESTRICT words = live[0] + first;
                u32* RS_RESTRICT placed = codes + first;
                const u32* RS_RESTRICT from = records.codes;
                const u64* RS_RESTRICT moved = records.columns[0];
                const u32 shift = low;
                for (u32 i = 0; i < size; ++i) {
                    const u32 code = from[i], place = counters[code >> shift]++;
                    words[place] = moved[i], placed[place] = code;
                }
                return worker.lap(SORT);
            }
            for (u32 i = 0; i < size; ++i) records.order[counters[records.codes[i] >> low]++] = i;
            gather(live.from(first), records.columns, job.live.columns, records.order, size);
            for (u32 i = 0; i < size; ++i) codes[first + i] = records.codes[records.order[i]];
            worker.lap(SORT);
            if (!job.branches) return;
            for (u32 i = 0; i < size; ++i) copies[first + i] = records.copies[records.order[i]];
            measure(block);
            worker.lap(BRANCH);
        });
        if (abandoned()) return;

        for (u32 bucket = 0; bucket < row; ++bucket) bucket_starts[bucket] = 0, bucket_demands[bucket] = {};
        for (u32 block = 0; block < blocks(); ++block)
            for (u32 bucket = 0; bucket < row; ++bucket)
                bucket_starts[bucket] += piece_starts[(u64)block * row + bucket];
        Demand demand{};
        if (job.branches) demand = plan_large(leader, measure, [&] {
            for (u32 bucket = 0; bucket < row; ++bucket) bucket_demands[bucket] = {};
            for (u32 block = 0; block < blocks(); ++block)
                for (u32 bucket = 0; bucket < buckets; ++bucket)
                    bucket_demands[bucket + 1] += piece_demands[(u64)block * row + bucket];
            for (u32 bucket = 0; bucket < buckets; ++bucket) bucket_demands[bucket + 1] += bucket_demands[bucket];
            return bucket_demands[buckets];
        });

        team.for_each(buckets, leader, [&](Worker& worker, u32 bucket) {
            const u32 rank = bucket_starts[bucket], size = bucket_starts[bucket + 1] - rank;
            if (!size || stopped(job)) return;
            const Records records = size <= LOCAL ? worker.records : overflow.from(rank);
            for (u32 block = 0, filled = 0; block < blocks(); ++block) {
                const u32* starts = piece_starts + (u64)block * row + bucket;
                const u32 first = block * BLOCK + starts[0], length = starts[1] - starts[0];
                for (u32 j = 0; j < job.live.columns; ++j) copy(records.columns[j] + filled, live[j] + first, length);
                copy(records.codes + filled, codes + first, length);
                if (job.branches) copy(records.copies + filled, copies + first, length);
                filled += length;
            }
            settle(worker, records, size, low, {*spare, live.stride}, rank, bucket_demands[bucket]);
        });
        swap_in_spare();
        if (job.branches) count = rs_bound(demand.total, plan);
    }
};
