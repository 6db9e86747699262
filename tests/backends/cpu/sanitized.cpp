// Takes the runtime through all its paths, as a program of its own for the sanitizers to watch.
// It fails if one thread and three give different chains. Given k, it takes every k-th case.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
// The runtime measures its layout from address 0 before it uses a real one.
#define MARK_GAP(address, bytes) \
    if ((address) >> 40) ASAN_POISON_MEMORY_REGION((void*)(address), bytes)
#endif
#include "cpu/runtime.cpp"

enum Keys { SMOOTH, WHOLE, CROWDED, NOT_NUMBERS };

struct Case {
    u32 columns, keys, order, branches;
    Keys kind;
    u32 growth;  // the mean copies of a chain that does not simply go on
    bool held, fails;
};

constexpr u32 MOST_COLUMNS = 7;
static Case current;

static double key_of(double u, u32 k) {
    if (current.kind == WHOLE) return rs_floor(u * 400) * (u < 0.1);
    if (current.kind == CROWDED) return k == 0 && u > 0.05 ? 0.5 : u;
    if (current.kind == NOT_NUMBERS) return u < 0.2 ? RS_NAN : u > 0.8 ? RS_INF : -1e308 * u;
    return u;
}

// Reads and writes every lane, as compiled rules do.
static u32 advance(const u64*, const Chunk* chunk) {
    u32 any_failed = 0;
    for (u64 i = 0; i < chunk->count; ++i) {
        const double u = chunk->uniforms[i], v = chunk->uniforms[CHUNK + i];
        // A wide state has small integers, to be packed. In a few chains they outgrow their bits.
        const u64 mask = current.columns < MOST_COLUMNS ? ~0ull : u > 0.9999 ? 1023 : 3;
        for (u32 j = 1; j < current.columns; ++j)
            chunk->after[j][i] =
                (chunk->before[j][i] * 31 + chunk->before[0][i] + chunk->ranks[i]) & mask;
        chunk->after[0][i] = rs_bits(current.columns == 1 ? key_of(u, 0) : u);
        for (u32 k = 0; k < current.keys; ++k)
            chunk->keys[k * CHUNK + i] = rs_bits(key_of(k % 2 ? v : u, k));
        if (current.branches) {
            const u32 asked = v > 0.999 ? RS_PARK - 1 : u * 2 * current.growth * RS_ONE_COPY;
            chunk->copies[i] = v < 0.02                     ? RS_PARK
                               : v < 0.4 && !current.growth ? 0
                               : v < 0.9 || !current.growth ? RS_ONE_COPY
                                                            : asked;
        }
        any_failed |= chunk->failed[i] = current.fails && chunk->shared[0] == 1 && u > 0.9;
    }
    return any_failed;
}

struct Thread {
    Job* job;
    u64 index;
    pthread_t handle;
};

static u64 checksum(const Bank& bank) {
    const i64 gaps[2] = {1, 3};
    const u64 total = bank.counts[0] + ceil_div(bank.counts[1], 3);
    u64 *host = (u64*)malloc(8 * total * bank.columns + 1), sum = total;
    rs_read(&bank, gaps, host, total);
    for (u64 i = 0; i < total * bank.columns; ++i) sum = sum * 1000003 + host[i];
    double moments[6];
    rs_moments(&bank, 0, true, moments);
    free(host);
    return sum;
}

static u64 run(u32 count, u64 threads, u32 draw) {
    const u64 capacity = current.branches ? count + count / 8 : count, stride = capacity + LANES;
    static u64 generators[32 * 2 * 32];
    for (u32 i = 0; i < 32 * 2 * 32; ++i)
        generators[i] = draw == RS_DRAW_JITTER && !current.keys ? 0 : rs_philox(1, 0, 0, i).first;
    u64 *slots[6], streams[2] = {1, 2}, start[MOST_COLUMNS] = {};
    for (u64*& slot : slots) slot = (u64*)malloc(8 * stride * current.columns);
    i64 counts[4] = {count, count / 100}, steps[2], capped[2] = {};
    double scales[2] = {};

    Job job{};
    job.live = {slots, counts, 2, current.columns, stride};
    job.parked = {slots + 2, counts + 2, 2, current.columns, stride};
    job.capacity = capacity, job.advance = advance, job.generators = generators, job.uniforms = 2;
    job.keys = current.keys, job.branches = current.branches, job.order = current.order;
    job.draw = draw, job.uses_rank = true, job.clone_column = current.columns == 3 ? 2 : -1;
    job.in_tiles = !current.keys && !current.growth && draw == RS_DRAW_JITTER;
    job.column_is_key = current.columns == 1 && current.keys == 1;
    job.streams = streams, job.scales = scales, job.steps = steps, job.capped = capped;
    job.last = 2, job.hold = current.held ? capacity : 0, job.spares = slots + 4;
    job.workers = threads, job.leaders = least<u64>(threads, 2);
    job.scratch = (char*)aligned_alloc(128, ceil_div(rs_scratch_bytes(&job), 128) * 128);

    if (threads == 1)
        rs_fill(&job.live, start);
    else
        job.start = start;
    rs_begin(&job);
    Thread team[3];
    const auto work = [](void* thread) -> void* {
        return rs_work(((Thread*)thread)->job, ((Thread*)thread)->index), nullptr;
    };
    for (u64 i = 0; i < threads; ++i) {
        team[i].job = &job, team[i].index = i;
        pthread_create(&team[i].handle, nullptr, work, team + i);
    }
    for (u64 i = 0; i < threads; ++i) pthread_join(team[i].handle, nullptr);

    u64 sum = job.faulty != 0;
    if (!job.faulty) {
        sum = checksum(job.live);
        rs_recall(&job.live, &job.parked);
        sum += checksum(job.live);
    }
    for (u64* slot : slots) free(slot);
    free(job.scratch);
    return sum;
}

int main(int argc, char** argv) {
    const Case cases[] = {
        {1, 1, RS_ORDER_LEXICOGRAPHIC, 0, SMOOTH, 0, false, false},
        {3, 1, RS_ORDER_LEXICOGRAPHIC, 1, CROWDED, 1, false, false},
        {1, 1, RS_ORDER_LEXICOGRAPHIC, 0, CROWDED, 0, false, false},
        {3, 2, RS_ORDER_BATCH, 1, NOT_NUMBERS, 2, false, false},
        {2, 2, RS_ORDER_LEXICOGRAPHIC, 0, CROWDED, 0, false, false},
        {3, 0, RS_ORDER_LEXICOGRAPHIC, 1, SMOOTH, 1, true, false},
        {2, 8, RS_ORDER_LEXICOGRAPHIC, 1, WHOLE, 0, false, false},
        {2, 1, RS_ORDER_LEXICOGRAPHIC, 1, SMOOTH, 1, false, true},
        {2, 3, RS_ORDER_HILBERT, 1, NOT_NUMBERS, 1, true, false},
        {2, 0, RS_ORDER_LEXICOGRAPHIC, 0, SMOOTH, 0, false, false},
        {2, 8, RS_ORDER_BATCH, 0, WHOLE, 0, false, false},
        {2, 0, RS_ORDER_LEXICOGRAPHIC, 1, SMOOTH, 0, false, false},
        {MOST_COLUMNS, 0, RS_ORDER_LEXICOGRAPHIC, 1, SMOOTH, 1, false, false},
        {MOST_COLUMNS, 1, RS_ORDER_LEXICOGRAPHIC, 1, SMOOTH, 1, false, false},
    };
    const u32 draws[] = {RS_DRAW_MATRIX,   RS_DRAW_ADDITIVE | RS_DRAW_BAKER,
                         RS_DRAW_JITTER,   RS_DRAW_NESTED,
                         RS_DRAW_ADDITIVE, RS_DRAW_NESTED | RS_DRAW_BAKER};
    const u32 counts[] = {1, 2, FEW, FEW + 1, CHUNK, CHUNK + 1, 5000, LOCAL + 5001};
    const u32 gap = argc > 1 ? atoi(argv[1]) : 1;
    u32 runs = 0;
    for (u32 c = gap - 1; c < sizeof cases / sizeof *cases; c += gap) {
        current = cases[c];
        for (u32 count : counts) {
            const u32 turn = ++runs % (count > LOCAL ? 2 : 5) + (count == 2);
            const u32 draw = !current.keys && !current.growth && turn != 1 ? draws[2] : draws[turn];
            if (run(count, 1, draw) != run(count, 3, draw))
                return printf("case %u differs by threads at %u chains\n", c, count), 1;
        }
    }
    printf("%u runs agree\n", runs);
}
