// The lockstep loop. A thread runs one replica at a time and fires one event a round. It records
// when its own clock passes a sample time, and takes the job's next replica when it ends.
//
// "constants.cuh" is no file: gpukmc/_engines/cuda/source.py writes it from the Python definitions.
#include "recording.cuh"
#if USES_PLANES
#include "planes.cuh"
#else
#include "lists.cuh"
#endif

// What the event loop keeps in registers.
struct Hot {
    Terrace terrace;
    Xoshiro random;
    Clock clock;
    float due;  // the high part of the next sample time
    int first;
};

enum Phase : int { NEW, RUNNING, RETIRED };

// A thread's state in device memory. Zeroed memory is a new thread.
struct alignas(THREAD_BYTES) Thread {
    i64 replica, shift, events;  // the counts leave out this launch
    int next_sample;
    Phase phase;
    Hot hot;
};
static_assert(sizeof(Thread) == THREAD_BYTES, "the host allocates THREAD_BYTES a thread");

struct Inputs {
    const i64* job;  // the JOB_ fields
    const float* due;
    const i64* start_counts;
    const u64* start_thresholds;
    const float* start_scales;
};

__device__ inline void populate(Hot& hot, Scratch scratch, Inputs in) {
    const int cells = in.job[JOB_START_CELLS];
    const bool is_random = in.job[JOB_START_IS_RANDOM];
#pragma unroll 1
    for (int cell = 0; cell < cells; cell++) {
        const i64 at = in.job[JOB_START_OFFSET] + cell;
        i64 count = in.start_counts[at];
        if (is_random) {
            const u64 high = hot.random.next(), word = high << 32 | hot.random.next();
            if (word < in.start_thresholds[at])
                count += 1 + int(exponential(hot.random.next()) * in.start_scales[at]);
        }
        if (count) hot.terrace.fill(scratch, cell, count);
    }
}

// Take the job's next replica, or retire.
__device__ inline bool start_next(Hot& hot, Thread& thread, Scratch scratch, Inputs in,
                                  u64* taken) {
    const i64 replica = in.job[JOB_START] + i64(atomicAdd(taken, u64(1)));
    if (replica >= in.job[JOB_STOP]) return false;
    thread.replica = replica;
    thread.shift = thread.events = thread.next_sample = 0;
    hot.terrace.clear(scratch);
    hot.random = philox(in.job + JOB_KEY, replica);
    hot.clock = {0, 0};
    hot.due = in.due[in.job[JOB_DUE_OFFSET]];
    hot.first = 0;
    populate(hot, scratch, in);
    return true;
}

// Record the state for the sample times that its next event passes. Return whether it has ended.
__device__ inline bool sample(Hot& hot, Thread& thread, Scratch scratch, Inputs in, int edge,
                              u64* differences) {
    const float* due = in.due + in.job[JOB_DUE_OFFSET];
    const int samples = in.job[JOB_SAMPLES], cells = in.job[JOB_CELLS], since = thread.next_sample;
    int until = since;
    while (until < samples && hot.clock.is_past(due + 2 * until)) until++;
    if (until == since) return false;

    const bool ended = until == samples;
    thread.next_sample = until;
    if (!ended) hot.due = due[2 * until];

    const int channels = SITES + PER_SITE * (cells + 1), batch = u64(thread.replica) % BATCHES;
    const i64 row = in.job[JOB_SUMS_OFFSET] + i64(batch * samples + since) * channels;
    const Rows rows = {differences + row, ended ? 0 : u32(until - since) * channels};
    record_step(rows, edge, thread.events, thread.shift);
    record_terrace(rows, hot.terrace, scratch, cells, hot.first, thread.shift);
    return ended;
}

// Work for about `budget` rounds. Block b serves job blocks[2b] with the threads of slot
// blocks[2b+1]. For each job, `progress` counts the replicas taken and the threads retired.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    advance(const int* blocks, const i64* jobs, const u32* rate_tables, const float* due,
            const i64* start_counts, const u64* start_thresholds, const float* start_scales,
            u64* thread_states, i64* counts, int* list, u64* progress, u64* differences,
            i64 copy_size, int copies, int threads, int budget) {
    __shared__ Menu menus[EDGE_STATES];
    __shared__ Terrace::Helper helper;
    const int job = blocks[2 * blockIdx.x];
    if (threadIdx.x < EDGE_STATES)
        menus[threadIdx.x].read(rate_tables + job * TABLE_ROWS * EDGE_STATES + threadIdx.x);
    helper.build();
    __syncthreads();

    const Inputs in = {jobs + job * JOB_FIELDS, due, start_counts, start_thresholds, start_scales};
    const Scratch scratch = {counts, list, blocks[2 * blockIdx.x + 1] * BLOCK_THREADS + threadIdx.x,
                             u32(threads)};
    Thread& thread = reinterpret_cast<Thread*>(thread_states)[scratch.thread];
    if (thread.phase == RETIRED) return;

    const int cells = in.job[JOB_CELLS];
    Hot hot = thread.hot;
    int shift = 0, events = 0;
    if (thread.phase == NEW) hot.due = -1;  // so its first round fetches a replica
    for (; budget > 0; budget--) {
        const int edge = hot.terrace.edge(scratch, hot.first, wrap_left(hot.first - 1, cells));
        Choice choice = choose(hot.random, hot.clock, menus[edge], hot.terrace.occupied(), cells);

        if (__builtin_expect(hot.clock.high >= hot.due, 0)) {
            thread.shift += shift, thread.events += events, shift = events = 0;
            budget -= 1 + hot.terrace.occupied();
            u64* copy = differences + blockIdx.x % copies * copy_size;
            if (thread.phase == NEW || sample(hot, thread, scratch, in, edge, copy)) {
                const bool running = start_next(hot, thread, scratch, in, progress + 2 * job);
                thread.phase = running ? RUNNING : RETIRED;
                if (!running) atomicAdd(progress + 2 * job + 1, u64(1)), budget = 0;
                budget -= int(in.job[JOB_START_CELLS] + in.job[JOB_SAMPLES]) / 4;
                choice.action = Menu::IDLE;
            }
        }

        const int rank = choice.place >> 1;
        const int hopper = hot.terrace.find_occupied(helper, scratch, rank);
        const Move move = resolve(menus[edge], choice, hopper, hot.first, cells);
        hot.terrace.transfer(scratch, move, rank);
        hot.first = wrap(hot.first + move.step, cells);
        shift += move.step;
        events += move.takes | move.gives;
    }
    thread.shift += shift, thread.events += events;
    thread.hot = hot;
}
