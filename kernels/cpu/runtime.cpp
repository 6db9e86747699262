// The engine's loop for any program. Python supplies the memory and the threads.
#define RS_PIECES 4
#include "cpu/banks.h"
#include "cpu/buckets.h"
#include "cpu/tiles.h"

// A step that threads can share.
void shared_step(Step& step);

#if RS_BUILDS(2)
void shared_step(Step& step) {
    if (!step.job.keys)
        unsorted_step(step);
    else if (sorts_in_batches(step.job))
        large_batch_step(step);
    else
        BucketStep(step).run();
}
#endif

#if RS_BUILDS(0)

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
        step.begin(number);
        if (Window::serves(step)) {
            Window window(step);
            window.run();
            steps += window.chain_steps(), number += window.length - 1;
            if (step.failed_rank != NO_FAULT) return report_fault(step, number);
            continue;
        }
        steps += step.count;
        step.prepare();
        if (step.count <= LOCAL && (job.keys || job.branches))
            small_step(step);
        else
            shared_step(step);
        if (step.failed_rank != NO_FAULT) return report_fault(step, number);
        if (step.packing.is_outgrown) step.packing.widen();
    }
    const Columns chains = job.live.of(replication);
    if (step.packed && !stopped(job)) step.packing.unpack(chains, chains, step.count);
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

// Scratch memory may have served another job.
EXPORT void rs_begin(Job* job) { __builtin_memset(job->scratch, 0, job->workers * sizeof(Team)); }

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

#endif
