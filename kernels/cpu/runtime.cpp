// The engine's loop for any program. Python supplies the memory and the threads.
#include "cpu/buckets.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

static void report_fault(const Step& step, u64 number) {
    Job& job = step.job;
    u64 none = 0;
    if (stopped(job)) return;  // lower ranks may not have been tried
    if (__atomic_compare_exchange_n(&job.faulty, &none, step.replication + 1, false,
                                    __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        job.fault = {number, step.failed_rank, step.count};
    __atomic_store_n(&job.stop, 1, __ATOMIC_RELAXED);
}

static void run_replication(Step& step, u64 replication) {
    const Job& job = step.job;
    step.select(replication);
    step.leader->lap(STAGES);
    u64 steps = 0;
    for (u64 number = job.first; number < job.last && step.count && !stopped(job); ++number) {
        steps += step.count;
        step.begin(number);
        if (!job.keys && (!job.branches || step.count > LOCAL)) unsorted_step(step);
        else if (step.count <= LOCAL) small_step(step);
        else if (sorts_in_batches(job)) large_batch_step(step);
        else BucketStep(step).run();
        if (step.failed_rank != NO_FAULT) return report_fault(step, number);
    }
    job.live.counts[replication] = step.count, job.steps[replication] = steps;
}

struct Layout {
    u64 teams, worker, leader;  // bytes of all teams, and of one worker and one leader

    explicit Layout(Job& job) {
        Arena arena{0};
        const Worker measured_worker(arena, job);
        worker = arena.next;
        const Step measured_step(arena, job);
        leader = arena.next - worker, teams = job.workers * sizeof(Team);
    }
};

EXPORT u64 rs_scratch_bytes(Job* job) {
    const Layout layout(*job);
    return layout.teams + job->workers * layout.worker + job->leaders * layout.leader;
}

// The work of thread `index`. Thread 0 can do the whole job, so the others may come late or never.
EXPORT void rs_work(Job* shared_job, u64 index) {
    Job& job = *shared_job;
    const Layout layout(job);
    Team* const teams = (Team*)job.scratch;
    const u64 base = (u64)job.scratch + layout.teams, replications = job.live.replications;
    Arena arena{base + index * layout.worker};
    Worker worker(arena, job);
    u64 ticks[STAGES] = {};
    if (job.ticks) worker.ticks = ticks;

    if (index < job.leaders) {
        arena = {base + job.workers * layout.worker + index * layout.leader};
        Step step(arena, job);
        step.team = teams + index, step.leader = &worker, step.spare_slot = job.spares + index;
        // Taking several tiny replications at once keeps threads off each other's cache lines.
        const u64 share = 1 + replications / (64 * job.leaders);
        for (u64 first;
             (first = __atomic_fetch_add(&job.taken, share, __ATOMIC_RELAXED)) < replications;) {
            const u64 end = least(first + share, replications);
            for (u64 replication = first; replication < end; ++replication)
                run_replication(step, replication);
            __atomic_fetch_add(&job.finished, end - first, __ATOMIC_RELAXED);
        }
    }
    Patience patience;
    while (job.capacity > BLOCK && !stopped(job) &&
           __atomic_load_n(&job.finished, __ATOMIC_RELAXED) < replications) {
        for (u64 i = 0; i < job.leaders; ++i)
            while (teams[(index + i) % job.leaders].help(worker)) patience = {};
        patience.wait();
    }
    if (job.ticks)
        for (u64 stage = 0; stage < STAGES; ++stage)
            job.ticks[index * STAGES + stage] += ticks[stage];
}

EXPORT void rs_fill(const Bank* bank, const u64* chain) {
    for (u64 r = 0; r < bank->replications; ++r)
        for (u32 j = 0; j < bank->columns; ++j) {
            u64* const column = bank->of(r)[j];
            const u64 word = chain[j], count = bank->counts[r];
            for (u64 i = 0; i < count; ++i) column[i] = word;
        }
}

// `host` is [column][total], with one replication after another.
EXPORT void rs_load(const Bank* bank, const u64* host, u64 total) {
    for (u64 r = 0; r < bank->replications; host += bank->counts[r++])
        for (u32 j = 0; j < bank->columns; ++j)
            copy(bank->of(r)[j], host + j * total, bank->counts[r]);
}

// Copy every gaps[r]-th chain of each replication.
EXPORT void rs_read(const Bank* bank, const i64* gaps, u64* host, u64 total) {
    for (u64 r = 0; r < bank->replications; ++r) {
        const u64 gap = gaps[r], count = ceil_div(bank->counts[r], gap);
        for (u32 j = 0; j < bank->columns; ++j) {
            const u64* const column = bank->of(r)[j];
            for (u64 i = 0; i < count; ++i) host[j * total + i] = column[i * gap];
        }
        host += count;
    }
}

struct Sums {
    double total, squares;
};

// Pairwise, so that rounding errors grow with the logarithm of the count.
static Sums sum(const u64* words, u64 count, bool wide, double unit) {
    if (count > CHUNK) {
        const u64 half = ceil_div(count, 2 * CHUNK) * CHUNK;
        const Sums left = sum(words, half, wide, unit),
                   right = sum(words + half, count - half, wide, unit);
        return {left.total + right.total, left.squares + right.squares};
    }
    double values[CHUNK + LANES], totals[LANES] = {}, squares[LANES] = {};
    if (wide)
        for (u64 i = 0; i < count; ++i)
            values[i] = rs_wide_plain_product(rs_from_bits(words[i]), unit);
    else
        for (u64 i = 0; i < count; ++i) values[i] = rs_from_bits(words[i]);
    for (u64 i = 0; i < LANES; ++i) values[count + i] = 0;
    for (u64 first = 0; first < count; first += LANES)
        for (u64 i = 0; i < LANES; ++i)
            totals[i] += values[first + i], squares[i] += values[first + i] * values[first + i];
    Sums sums{};
    for (u64 i = 0; i < LANES; ++i) sums.total += totals[i], sums.squares += squares[i];
    return sums;
}

// Doubles order as these integers do, and an integer maximum vectorises. NaN comes out on top.
static double maximum(const u64* words, u64 count) {
    constexpr i64 MAGNITUDE = ~RS_TOP_BIT, INFINITE = 0x7FFull << 52;
    i64 top = ~INFINITE;
    for (u64 i = 0; i < count; ++i) {
        const i64 magnitude = words[i] & MAGNITUDE;
        const i64 ordered = (i64)words[i] < 0 && magnitude <= INFINITE ? ~magnitude : magnitude;
        top = ordered > top ? ordered : top;
    }
    return rs_from_bits(top < 0 ? ~top | RS_TOP_BIT : top);
}

// `moments` is [3][replications]: the maximum, the sum and the sum of squares.
EXPORT void rs_moments(const Bank* bank, u64 column, u64 wide, double* moments) {
    for (u64 r = 0, n = bank->replications; r < n; ++r) {
        const u64* const words = bank->of(r)[column];
        moments[r] = maximum(words, bank->counts[r]);
        const Sums sums = sum(words, bank->counts[r], wide, -rs_floor(moments[r]));
        moments[n + r] = sums.total, moments[2 * n + r] = sums.squares;
    }
}
