// The part of interval sampling that every round does: timing the edge, and counting its events.
// gpukmc/_measures/intervals.py explains ticks and probes.
#pragma once
#include "gillespie.cuh"
#include "recording.cuh"

constexpr i64 STRIDE = i64(1) << TICK_BITS;

__device__ inline i64 probes_before(i64 tick, int offset) {
    return (tick + (STRIDE - 1 - offset)) >> TICK_BITS;
}

struct Integrals {
    static constexpr int TIMED = CHANNEL_UPTAKE_PLUS - CHANNEL_FIRST_OCCUPIED;
    static constexpr float LONGEST_WAIT = 1 << (TICK_BITS + FLUSH_BITS);  // a visit adds the rest

    float tick_rate, dither;
    float exact;  // the ticks of the last wait; truncation rounds them at random
    int timer;    // ticks until the next probe, or the interval's end
    int ticks[TIMED], steps, minus_steps, crossings;

    // Whether an edge state counts toward the i-th timed channel.
    __device__ static bool times(int i, int edge) {
        const bool states[TIMED] = {(edge & FIRST_OCCUPIED) != 0, (edge & FIRST_PILED) != 0,
                                    (edge & LAST_OCCUPIED) != 0, (edge & LAST_PILED) != 0,
                                    (edge & (FIRST_OCCUPIED | LAST_OCCUPIED)) == LAST_OCCUPIED};
        return states[i];
    }

    __device__ int counted() const { return int(fminf(exact, LONGEST_WAIT)); }

    // Return whether the wait passes a probe. The class's draw, which no wait depends on, rounds.
    __device__ bool count_ticks(float wait, float position, int edge) {
        dither = position + 0.5f;
        exact = wait * tick_rate + dither;
#pragma unroll
        for (int i = 0; i < TIMED; i++)
            if (times(i, edge)) ticks[i] += counted();
        timer -= counted();
        return timer < 0;
    }

    __device__ void count_event(Move move) {
        steps += move.step, minus_steps += move.minus_step;
        if (EXTENDED) crossings += move.crossing;
    }

    // Empty the tallies into the sums, with more ticks in the present state.
    __device__ void flush(Rows rows, int edge, i64 more_ticks) {
#pragma unroll
        for (int i = 0; i < TIMED; i++) {
            rows.add(CHANNEL_FIRST_OCCUPIED + i, ticks[i] + (times(i, edge) ? more_ticks : 0));
            ticks[i] = 0;
        }
        rows.add(CHANNEL_UPTAKE_PLUS, steps - minus_steps);
        rows.add(CHANNEL_UPTAKE_MINUS, minus_steps);
        if (EXTENDED) rows.add(CHANNEL_CROSSED, crossings);
        steps = minus_steps = crossings = 0;
    }
};
