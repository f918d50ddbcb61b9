// Adding one replica's state to the sums that gpukmc/_measures/tally.py lays out.
//
// Three things keep the atomics few and apart. A state is added at the first sample time that it
// holds for and subtracted after the last, however many lie between. Neighbouring replicas are in
// different batches. And blocks take turns among several copies of the array.
#pragma once
#include "scratch.cuh"

struct Rows {
    const int* at;  // the table of channels
    u64* since;
    u32 until;  // as an offset; 0 if nothing is to be subtracted

    __device__ bool keeps(int group) const { return at[group] >= 0; }

    __device__ void add(int group, i64 value, int item = 0) const {
        if (value == 0 || !keeps(group)) return;
        u64* sum = since + u32(at[group] + item);
        atomicAdd(sum, u64(value));
        if (until) atomicAdd(sum + until, u64(-value));
    }
};

__device__ inline void record_step(Rows rows, int edge, i64 events, i64 shift) {
    constexpr i64 LIMB = (i64(1) << LIMB_BITS) - 1;
    const bool by_edge = rows.keeps(CHANNEL_EDGE);
    rows.add(by_edge ? CHANNEL_EDGE : CHANNEL_RUNNING, 1, by_edge ? edge : 0);
    rows.add(CHANNEL_EVENTS, events);
    rows.add(CHANNEL_SHIFT, shift);
    const i64 size = shift < 0 ? -shift : shift, high = size >> LIMB_BITS;
    const u32 low = size & LIMB;
    const i64 square = u64(low) * low;
    rows.add(CHANNEL_SHIFT_SQUARED, square & LIMB);
    if (__builtin_expect(size >> LIMB_BITS / 2 != 0, 0)) {  // part: far step
        const i64 cross = 2 * high * low;
        rows.add(CHANNEL_SHIFT_SQUARED, (square >> LIMB_BITS) + (cross & LIMB), 1);
        rows.add(CHANNEL_SHIFT_SQUARED, high * high + (cross >> LIMB_BITS), 2);
    }
}

// `step_site` is the step's place on the ring, from 0 to `cells`.
template <class Terrace>
__device__ void record_terrace(Rows rows, const Terrace& terrace, Scratch scratch, int cells,
                               int first, int step_site, i64 weight) {
    const i64 adatoms = terrace.adatoms(scratch);
    const int bin = adatoms < COUNT_BINS ? int(adatoms) : COUNT_BINS - 1;
    rows.add(CHANNEL_COUNT, weight, bin);
    if (rows.keeps(CHANNEL_ADATOMS) || (EXTENDED && rows.keeps(CHANNEL_OCCUPIED))) {  // part: totals
        rows.add(CHANNEL_ADATOMS, weight * adatoms);
        rows.add(CHANNEL_OCCUPIED, weight * terrace.occupied());
    }

    constexpr int TIMED = INTERVAL ? INTEGRATED_LEVELS : 0;
    const bool by_class = rows.keeps(CHANNEL_BY_CLASS);
    const bool ends = rows.keeps(CHANNEL_ON_FIRST) || rows.keeps(CHANNEL_ON_LAST);
    const int profile = by_class ? CHANNEL_BY_CLASS : CHANNEL_ON_SITE;
    const int count_class = by_class ? min(bin, COUNT_CLASSES) - 1 : 0, stride = rows.at[PER_SITE];
    terrace.for_each(scratch, [&](int cell, i64 count) {
        const int site = cell - first + 1 + (cell < first ? cells : 0);
        const int lab_site = step_site + site - (step_site + site > cells ? cells + 1 : 0);
        rows.add(profile, weight * count, stride * site + count_class);
        rows.add(CHANNEL_LAB, weight * count, stride * lab_site);
        if (count > 1) {  // part: pile
            rows.add(CHANNEL_EXCESS, weight * (count - 1), stride * site);
            rows.add(CHANNEL_LAB_EXCESS, weight * (count - 1), stride * lab_site);
        }
        if (ends && count > TIMED && (site == 1 || site == cells)) {  // part: edge site
            rows.add(site == 1 ? CHANNEL_ON_FIRST : CHANNEL_ON_LAST, weight * (count - TIMED));
        }
    });
}

// Merge the copies of one job's sums into the first, and sum its `held` channels over time.
extern "C" __global__ void integrate(u64* differences, i64 offset, i64 copy_size, int copies,
                                     int batches, int samples, int held, int channels) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    if (column >= batches * channels) return;
    const int batch = column / channels, channel = column % channels;
    u64* cell = differences + offset + i64(batch) * samples * channels + channel;
    u64 sum = 0;
    for (int sample = 0; sample < samples; sample++, cell += channels) {
        if (channel >= held) sum = 0;
        for (int copy = 0; copy < copies; copy++) sum += cell[copy * copy_size];
        *cell = sum;
    }
}
