// A terrace of any length, in device memory: a count for each cell and a list of occupied cells.
#pragma once
#include "gillespie.cuh"
#include "scratch.cuh"

struct Terrace {
    struct Helper {
        __device__ void build() {}
    };

    int length;

    __device__ int occupied() const { return length; }

    __device__ int edge(Scratch scratch, int first, int last) const {
        const i64 on_first = scratch.count(first);
        return edge_state(on_first > 0, on_first > 1, scratch.count(last) > 0);
    }

    // Any place indexes the list safely; only hops use what is there.
    __device__ int find_occupied(const Helper&, Scratch scratch, int rank) const {
        return scratch.listed(rank);
    }

    __device__ void transfer(Scratch scratch, Move move, int rank) {
        if (move.takes && --scratch.count(move.source) == 0) {
            if (!move.gives)  // attachment is rare enough to search for
                for (rank = 0; scratch.listed(rank) != move.source;) rank++;
            scratch.listed(rank) = scratch.listed(--length);
        }
        if (move.gives && scratch.count(move.target)++ == 0) scratch.listed(length++) = move.target;
    }

    __device__ void clear(Scratch scratch) {
        while (length) scratch.count(scratch.listed(--length)) = 0;
    }

    // Put adatoms on an empty cell.
    __device__ void fill(Scratch scratch, int cell, i64 count) {
        scratch.count(cell) = count;
        scratch.listed(length++) = cell;
    }

    template <class Visit> __device__ void for_each(Scratch scratch, Visit visit) const {
        for (int slot = 0; slot < length; slot++)
            visit(scratch.listed(slot), scratch.count(scratch.listed(slot)));
    }
};
