// Plain Monte Carlo: a tile of chains takes many steps while it is in the first cache.
//
// Nothing sorts or splits, so a chain's rank in a step is the number of chains before it that have
// lived that long. Tiles go in order and keep that count for each step. So every chain meets the
// point that it would meet in lock-steps, and the result is the same to the bit.
#pragma once
#include "cpu/step.h"

class Window {
    static constexpr u32 STEP_BITS = 6, MOST_STEPS = 1 << STEP_BITS;
    static constexpr u64 NONE = ~0ull;

    Step& step;
    const Job& job;
    const Records& notes;        // the codes say in which step each chain in `spare` parked
    u32 ranks[MOST_STEPS] = {};  // for each step, the chains that have taken it
    u32 parks = 0;
    u64 fault = NONE;  // the step within the window, and below it the rank
    u32 faulty_row = 0;

  public:
    u32 length;  // in steps. After a fault, it ends with that step.

    // Tiles whose chains may end must go one after another, and would leave helpers idle.
    static bool serves(const Step& step) {
        const Job& job = step.job;
        return job.in_tiles && (!job.branches || step.count <= LOCAL || job.workers == job.leaders);
    }

    explicit Window(Step& step)
        : step(step),
          job(step.job),
          notes(job.capacity > LOCAL ? step.large.overflow : step.leader->records),
          length(least<u64>(MOST_STEPS, job.last - step.shared[0])) {}

    void run() {
        job.branches ? run_in_order() : run_shared();
        if (fault == NONE) return;
        length = (fault >> 32) + 1, step.failed_rank = (u32)fault;
        if (!job.branches) return;
        step.count = ranks[length - 1];
        for (u32 j = 0; j < job.live.columns; ++j)
            step.live[j][step.failed_rank] = step.live[j][faulty_row];
    }

    u64 chain_steps() const {
        u64 total = 0;
        for (u32 k = 0; k < length; ++k) total += job.branches ? ranks[k] : step.count;
        return total;
    }

  private:
    // False if the tile must stop. Only a fault that comes before all those known is of interest.
    bool advance(Worker& worker, u32 row, u32 size, u32 k, u32 rank) {
        const u64 place = (u64)k << 32 | rank, number = step.shared[0] + k;
        if (stopped(job) || __atomic_load_n(&fault, __ATOMIC_RELAXED) < place) return false;
        for (u32 j = 0; j < job.uniforms; j += 2) {
            double* const pair = worker.uniforms + j * CHUNK;
            uniform_pairs(pair, j + 1 < job.uniforms ? pair + CHUNK : nullptr, step.shared[1],
                          number, RS_LANE_INDEPENDENT + j / 2, rank, size);
        }
        worker.shared[0] = number;
        const Columns tile = step.live.from(row);
        const u32 sound = step.advance_chunk(worker, tile, tile, worker.records.copies,
                                             worker.shared, rank, size);
        worker.lap(ADVANCE);
        if (sound == size) return true;
        if (job.branches) faulty_row = row + sound;
        return lower_to(fault, place + sound), false;
    }

    void run_shared() {
        step.share(step.blocks(), [&](Worker& worker, u32 block) {
            copy(worker.shared, step.shared, 3 + job.param_count);
            const u32 first = block * BLOCK, end = first + step.block_size(block);
            for (u32 row = first; row < end; row += CHUNK) {
                const u32 size = least(CHUNK, end - row);
                for (u32 k = 0; k < length && advance(worker, row, size, k, row);) ++k;
            }
        });
    }

    void run_in_order() {
        Worker& worker = *step.leader;
        copy(worker.shared, step.shared, 3 + job.param_count);
        u32 kept = 0;
        for (u32 row = 0; row < step.count; row += CHUNK) {
            const u32 full = least(CHUNK, step.count - row);
            u32 size = full;
            for (u32 k = 0; k < length && size; ++k) {
                const u32 rank = ranks[k];
                ranks[k] += size;
                if (!advance(worker, row, size, k, rank)) break;
                size = drop_ended(worker, step.live.from(row), size, k);
                // Thin tiles are slow, so the window ends where the first has lost half.
                if (!row && full < step.count && 2 * size < full) length = k + 1;
            }
            for (u32 j = 0; j < job.live.columns && kept < row && fault == NONE; ++j)
                __builtin_memmove(step.live[j] + kept, step.live[j] + row, 8 * size);
            kept += size;
        }
        step.count = kept;
        if (parks && fault == NONE && !stopped(job)) park(worker);
        worker.lap(BRANCH);
    }

    // Close the gaps that step k leaves in a tile, and return its new size.
    u32 drop_ended(Worker& worker, Columns tile, u32 size, u32 k) {
        u32* const copies = worker.records.copies;
        u32 unusual = 0;
        for (u32 i = 0; i < LANES; ++i) copies[size + i] = RS_ONE_COPY;
        EACH_OF(i, size + LANES - 1) unusual |= copies[i] ^ RS_ONE_COPY;
        if (!unusual) return size;

        u32 going[CHUNK], parking[CHUNK], unmoved = 0, goes = 0, stays = 0;
        while (copies[unmoved] == RS_ONE_COPY) ++unmoved;
        for (u32 i = unmoved; i < size; ++i) {
            going[goes] = parking[stays] = i;
            goes += copies[i] == RS_ONE_COPY, stays += copies[i] == RS_PARK;
        }
        if (stays) gather(step.spare().from(parks), tile, step.held(), parking, stays);
        for (; stays; --stays) notes.codes[parks++] = k;
        for (u32 j = 0; j < job.live.columns; ++j) {
            u64* const column = tile[j];
            UNROLLED
            for (u64 i = 0; i < goes; ++i) column[unmoved + i] = column[going[i]];
        }
        worker.lap(BRANCH);
        return unmoved + goes;
    }

    // Chains park in the order of their steps, and within a step in that of their ranks.
    void park(Worker& worker) {
        i64& count = job.parked.counts[step.replication];
        sort_indices(notes.codes, STEP_BITS, notes.order, notes.spare, parks, worker.counters);
        gather(job.parked.of(step.replication).from(count), step.spare(), step.held(),
               notes.order, parks);
        count += parks;
        job.live.release(step.spare(), 0), job.live.release(step.live, step.count + LANES);
    }
};
