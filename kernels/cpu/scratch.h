// Working memory, cut from one mapping. Most of it is never touched, and so costs nothing.
#pragma once
#include "cpu/job.h"
#include "keys.cuh"

// A step of up to LOCAL chains stays in one thread's cache. A larger one is advanced in blocks of
// BLOCK chains, and sorted in at most 2^BUCKET_BITS buckets.
constexpr u32 LOCAL = 1 << 16, BLOCK = 1 << 15, BUCKET_BITS = 10, BUCKETS = 1 << BUCKET_BITS;
constexpr u32 DIGIT_BITS = 16;  // the widest pass of a sort
constexpr u32 LITTER = 4;       // offspring that one store lists

#ifndef MARK_GAP  // for a sanitizer
#define MARK_GAP(address, bytes)
#endif

struct Arena {
    u64 next;

    // The gap keeps arrays whose size is a power of two out of each other's cache sets.
    template <class T>
    T* take(u64 count) {
        const u64 start = next, end = start + count * sizeof(T);
        next = ceil_div(end, 64) * 64 + 320;
        MARK_GAP(end, next - end);
        return (T*)start;
    }
};

// Chains between advance and branch, with room to sort them.
struct Records {
    Columns columns;
    u32* codes;  // the batch sort has a row for each key and a spare one, `stride` apart
    u32* copies;
    u32* order;
    u32* spare;
    u64 stride;

    Records from(u64 row) const {
        return {columns.from(row), codes + row, copies + row, order + row, spare + row, stride};
    }
};

RS_FN Records unsorted(Columns columns, u32* copies) {
    return {columns, nullptr, copies, nullptr, nullptr, 0};
}

RS_FN bool sorts_in_batches(const Job& job) { return job.order == RS_ORDER_BATCH && job.keys > 1; }

static Records take_records(Arena& arena, const Job& job, u64 count) {
    const u64 stride = ceil_div(count, LANES) * LANES + 5 * LANES;
    return {{arena.take<u64>(stride * job.live.columns), stride},
            arena.take<u32>(stride * (sorts_in_batches(job) ? job.keys + 1 : 1)),
            arena.take<u32>(stride),
            arena.take<u32>(stride),
            arena.take<u32>(stride),
            stride};
}

// The narrow ones serve up to LOCAL chains, in half the cache.
struct Counters {
    u16* narrow;
    u32* wide;
};

// What one thread needs, whichever replication it works on.
struct Worker {
    Records records;
    Counters counters;
    Columns tile;  // a chunk of chains
    double* uniforms;
    u64 *keys, *ranks, *carried;
    u64* shared;  // as in Chunk, for a step that only this thread is at
    u32 *failed, *parents, *parking;
    u64* ticks;
    u64 last_tick;

    Worker(Arena& arena, const Job& job)
        : records(take_records(arena, job, least<u64>(job.capacity, LOCAL))),
          counters{arena.take<u16>((1 << DIGIT_BITS) + 4), arena.take<u32>((1 << DIGIT_BITS) + 2)},
          tile{arena.take<u64>(job.live.columns * (CHUNK + 8)), CHUNK + 8},
          uniforms(arena.take<double>(job.uniforms * CHUNK)),
          keys(arena.take<u64>(job.keys * CHUNK)),
          ranks(arena.take<u64>(CHUNK)),
          carried(arena.take<u64>(job.carried)),
          shared(arena.take<u64>(3 + job.param_count)),
          failed(arena.take<u32>(CHUNK)),
          parents(arena.take<u32>(least<u64>(job.capacity, (1 + LITTER) * LOCAL) + LITTER)),
          parking(arena.take<u32>(least<u64>(job.capacity, LOCAL))),
          ticks(nullptr),
          last_tick(0) {}

    // Book the time since the last lap to `stage`, or to none for STAGES.
    void lap(u64 stage) {
        if (!ticks) return;
        u64 now = 0;
#if defined(__x86_64__)
        now = __builtin_ia32_rdtsc();
#elif defined(__aarch64__)
        asm volatile("mrs %0, cntvct_el0" : "=r"(now));
#endif
        if (stage < STAGES) ticks[stage] += now - last_tick;
        last_tick = now;
    }
};
