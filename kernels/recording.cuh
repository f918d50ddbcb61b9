// Adding one replica's state to the sums that gpukmc/_measures/tally.py lays out.
//
// Three things keep the atomics few and apart. A state is added at the first sample time that it
// holds for and subtracted after the last, however many lie between. Neighbouring replicas are in
// different batches. And blocks take turns among several copies of the array.
#pragma once
#include "scratch.cuh"

struct Rows {
    u64* since;
    u32 until;  // as an offset; 0 if the state holds to the end

    __device__ void add(int channel, i64 value) const {
        if (value == 0) return;
        atomicAdd(since + channel, u64(value));
        if (until) atomicAdd(since + until + channel, u64(-value));
    }
};

__device__ inline void record_step(Rows rows, int edge, i64 events, i64 shift) {
    constexpr i64 LIMB = (i64(1) << LIMB_BITS) - 1;
    rows.add(EDGE + edge, 1);
    rows.add(EVENTS, events);
    rows.add(SHIFT, shift);
    const i64 size = shift < 0 ? -shift : shift, high = size >> LIMB_BITS, low = size & LIMB;
    const i64 square = low * low, cross = 2 * high * low;
    rows.add(SHIFT_SQUARED, square & LIMB);
    rows.add(SHIFT_SQUARED + 1, (square >> LIMB_BITS) + (cross & LIMB));
    rows.add(SHIFT_SQUARED + 2, high * high + (cross >> LIMB_BITS));
}

template <class Terrace>
__device__ void record_terrace(Rows rows, const Terrace& terrace, Scratch scratch, int cells,
                               int first, i64 shift) {
    i64 adatoms = 0;
    terrace.for_each(scratch, [&](int, i64 count) { adatoms += count; });
    const int bin = adatoms < COUNT_BINS ? int(adatoms) : COUNT_BINS - 1;
    rows.add(COUNT + bin, 1);
    if (adatoms == 0) return;

    const int N = cells + 1, by_class = BY_CLASS + min(bin, COUNT_CLASSES) - 1;
    const int step_site = int(shift % N);
    terrace.for_each(scratch, [&](int cell, i64 count) {
        const int site = cell - first + 1 + (cell < first ? cells : 0);
        int lab_site = step_site + site;
        lab_site += lab_site < 0 ? N : lab_site >= N ? -N : 0;
        rows.add(SITES + PER_SITE * site + by_class, count);
        rows.add(SITES + PER_SITE * site + EXCESS, count - 1);
        rows.add(SITES + PER_SITE * lab_site + LAB, count);
        rows.add(SITES + PER_SITE * lab_site + LAB_EXCESS, count - 1);
    });
}

// Merge the copies of one job's differences and sum them over time, into the first copy.
extern "C" __global__ void integrate(u64* differences, i64 offset, i64 copy_size, int copies,
                                     int samples, int channels) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    if (column >= BATCHES * channels) return;
    const int batch = column / channels, channel = column % channels;
    u64* cell = differences + offset + i64(batch) * samples * channels + channel;
    u64 sum = 0;
    for (int sample = 0; sample < samples; sample++, cell += channels) {
        for (int copy = 0; copy < copies; copy++) sum += cell[copy * copy_size];
        *cell = sum;
    }
}
