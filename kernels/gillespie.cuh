// Gillespie's direct method (1976) for one replica. gpukmc/_model/events.py explains cells and events.
#pragma once
#include "generators.cuh"

struct Clock {
    float high, low;

    // Kahan's compensated sum.
    __device__ void advance(float wait) {
        const float addend = wait + low, later = high + addend;
        low = addend - (later - high);
        high = later;
    }

    __device__ bool is_past(const float* time) const {
        return high > time[0] || (high == time[0] && low > time[1]);
    }
};

// An event's flags, spelt out once for each block so that the loop need not decode them.
struct alignas(16) Action {
    int edge_offset;  // from `first` to the cell at the edge that the event concerns
    u32 at_place;     // all ones if its cell is the random place instead
    int sideways, step;
    u32 takes, gives;

    __device__ void decode(u32 event) {
        edge_offset = event & AT_LAST ? -1 : 0;
        at_place = event & AT_RANDOM ? ~0u : 0;
        sideways = event & TO_RIGHT ? 1 : event & TO_LEFT ? -1 : 0;
        takes = (event & TAKES) != 0;
        gives = (event & GIVES) != 0;
        step = takes - gives + (at_place & 1);
    }
};

// All that can happen in one edge state: a column of the rate table.
struct alignas(16) Menu {
    enum { HOPS = THRESHOLDS + 1, IDLE = HOPS + 2, SIZE };

    float total, thresholds[THRESHOLDS];
    Action actions[SIZE];

    __device__ void read(const u32* column) {
        total = __int_as_float(column[TOTAL_ROW * EDGE_STATES]);
        for (int i = 0; i < THRESHOLDS; i++)
            thresholds[i] = __int_as_float(column[(THRESHOLD_ROW + i) * EDGE_STATES]);
        for (int i = 0; i < HOPS; i++)
            actions[i].decode(column[CHOICES_ROW * EDGE_STATES] >> 8 * i);
        actions[HOPS].decode(HOP_LEFT);
        actions[HOPS + 1].decode(HOP_RIGHT);
        actions[IDLE].decode(NOTHING);
    }
};

struct Choice {
    int action;  // in the menu
    u32 place;
};

// Choose the next event and move the clock to it.
__device__ inline Choice choose(Xoshiro& random, Clock& clock, const Menu& menu, int occupied,
                                int cells) {
    const u32 wait_word = random.next(), class_word = random.next(), place_word = random.next();
    float position = float(int(class_word));
    if (__builtin_expect(class_word + REFINE_BELOW < 2 * REFINE_BELOW, 0))
        position += float(int(random.next() >> 8)) * 0x1p-24f;
    position *= 0x1p-32f;

    const float hop_rate = float(2 * occupied), total = menu.total + hop_rate;
    const float x = position * total;
    const bool below = position < 0, is_hop = x > (below ? -hop_rate : menu.total);
    const float from_zero = below ? x + total : x;
    int action = 0;
    for (int i = 0; i < THRESHOLDS; i++)
        if (from_zero >= menu.thresholds[i]) action = i + 1;
    const u32 place = __umulhi(place_word, is_hop ? 2 * occupied : cells);

    clock.advance(__fdiv_rn(exponential(wait_word), total));
    return {is_hop ? int(Menu::HOPS | (place & 1)) : action, place};
}

// Bring -1 .. cells-1 into the ring.
__device__ inline int wrap_left(int cell, int cells) { return min(u32(cell), u32(cells - 1)); }

// Bring -1 .. cells into the ring.
__device__ inline int wrap(int cell, int cells) {
    return wrap_left(cell == cells ? 0 : cell, cells);
}

struct Move {
    u32 takes, gives;  // 0 or 1
    int source, target, step;
};

// `hopper` is the occupied cell that a hop would leave.
__device__ inline Move resolve(const Menu& menu, Choice choice, int hopper, int first, int cells) {
    const Action action = menu.actions[choice.action];
    const bool is_hop = choice.action >= Menu::HOPS;  // idling at the hopper's cell is harmless
    const int at_edge = wrap_left(first + action.edge_offset, cells);
    const int other = (choice.place & action.at_place) | (at_edge & ~action.at_place);
    const int cell = is_hop ? hopper : other;

    // A hop onto the step is drawn, and takes its time, but is no event.
    const bool blocked = is_hop && hopper == at_edge;
    return {blocked ? 0 : action.takes, blocked ? 0 : action.gives, cell,
            wrap(cell + action.sideways, cells), action.step};
}

// The arguments are 0 or 1.
__device__ inline int edge_state(u32 first_occupied, u32 first_piled, u32 last_occupied) {
    return FIRST_OCCUPIED * first_occupied + FIRST_PILED * first_piled +
           LAST_OCCUPIED * last_occupied;
}
