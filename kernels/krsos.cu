// The lockstep loop. A thread runs one replica at a time and fires one event a round.
//
// Recording and starting a replica take longer than an event, and one lane that does either holds
// up its whole warp. So a lane that is due waits, until the warp has lost about as much by waiting
// as a visit costs; then all that wait go together.
//
// "constants.cuh" is no file: gpukmc/_engines/cuda/source.py writes it from the Python definitions.
// Comments of the form "part: name" mark the blocks that scripts/kernel_report.py counts.
#include "replica.cuh"

constexpr int WARP = 32;
constexpr int ROUNDS_PER_VOTE = 3;
constexpr int WAITING_LANE = 16;  // its cost at a vote; the vote costs 1, so every turn has an end
constexpr int PATIENCE = 54 / ROUNDS_PER_VOTE * WAITING_LANE;

// Work for about `budget` rounds. Row b of `blocks` is block b's job, its slot among the threads,
// and whether it is new to that job. `progress` counts the threads retired in each slot, and then
// the replicas taken of each job.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    advance(const int* blocks, const i64* jobs, const u32* rate_tables, const float* due,
            const i64* start_counts, const u64* start_thresholds, const float* start_scales,
            const i64* probes, const float* tick_rates, const float* pieces, u64* thread_states,
            i64* counts, int* list, u64* progress, u64* differences, i64 copy_size, int copies,
            int threads, int budget) {
    __shared__ Job job;
    const int number = blocks[3 * blockIdx.x], slot = blocks[3 * blockIdx.x + 1];
    const i64* given = jobs + number * JOB_FIELDS;
    if (threadIdx.x == 0) {
        job.start = given[JOB_START], job.stop = given[JOB_STOP];
        for (int i = 0; i < 4; i++) job.key[i] = given[JOB_KEY + i];
        job.counter = threads / BLOCK_THREADS + number;
        job.sums_offset = blockIdx.x % copies * copy_size + given[JOB_SUMS_OFFSET];
        const i64 sample = given[JOB_SAMPLE_OFFSET], cell = given[JOB_START_OFFSET];
        job.due = due + 2 * sample;
        if (INTERVAL) job.probes = probes + sample, job.tick_rates = tick_rates + sample;
        if (EXTENDED) job.pieces = pieces + 3 * given[JOB_PIECE_OFFSET];
        job.start_counts = start_counts + cell, job.start_scales = start_scales + cell;
        job.start_thresholds = given[JOB_START_IS_RANDOM] ? start_thresholds + cell : nullptr;
        job.cells = given[JOB_CELLS], job.samples = given[JOB_SAMPLES];
        job.start_cells = given[JOB_START_CELLS], job.stop_at = given[JOB_STOP_AT];
        for (int i = 0; i < TABLE_SIZE; i++) job.channels[i] = given[JOB_CHANNELS + i];
        job.cell.total = __int_as_float(given[JOB_CELL_RATES]);
        job.cell.rarest = __int_as_float(given[JOB_CELL_RATES + 1]);
        job.cell.second = __int_as_float(given[JOB_CELL_RATES + 2]);
        job.cell.splits = given[JOB_SPLITS];
        for (int i = 0; i < 3; i++) job.cell.events[i] = given[JOB_CELL_EVENTS + i];
    }
    __syncthreads();
    if (threadIdx.x < MENUS) {
        const u32* table = rate_tables + number * TABLE_ROWS * EDGE_STATES;
        job.menus[threadIdx.x].read(threadIdx.x, table, job.cell);
    }
    job.helper.build();
    __syncthreads();

    const Scratch scratch = {counts, list, slot * BLOCK_THREADS + threadIdx.x, u32(threads)};
    Thread& thread = reinterpret_cast<Thread*>(thread_states)[scratch.thread];
    if (blocks[3 * blockIdx.x + 2]) thread.phase = NEW;
    Replica replica(job, thread, scratch, differences);
    // As ints, since the compiler would pack bools into bytes.
    int is_ready = thread.phase == RUNNING, is_retired = thread.phase == RETIRED;

    while (true) {  // part: turn
        if (!is_ready && !is_retired) {  // part: visit
            if (!USES_PLANES) budget -= replica.terrace.occupied() / 4;
            if (thread.phase == NEW || replica.visit()) {  // part: new replica
                budget -= (job.start_cells + job.samples) / 4;
                is_retired = !replica.start_next(progress + job.counter);
                thread.phase = is_retired ? RETIRED : RUNNING;
                if (is_retired) atomicAdd(progress + slot, u64(1));
            }
            is_ready = !is_retired;
        }
        replica.terrace.confer(scratch);
        const int retired = __popc(__ballot_sync(WHOLE_WARP, is_retired));
        if (retired == WARP || __ballot_sync(WHOLE_WARP, budget <= 0)) break;

        const int each_vote = 1 - WAITING_LANE * retired;
        int patience = PATIENCE;
        do {  // part: vote
            is_ready = replica.play(is_ready);  // spelt out, as a loop costs more than it saves
            is_ready = replica.play(is_ready);
            is_ready = replica.play(is_ready);
            budget -= ROUNDS_PER_VOTE;
            patience -= each_vote + WAITING_LANE * __popc(__ballot_sync(WHOLE_WARP, !is_ready));
        } while (patience > 0);
    }
    replica.suspend();
}
