// Just enough of CUDA for the shipped source to run on a CPU. Each thread of a block is a fibre.
// Fibres switch at barriers and atomics, and in lockstep order at every event too. This finds
// wrong results and bad addresses under many interleavings; it cannot show hardware races.
#include <ucontext.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#define __device__
#define __global__
#define __shared__ static
#define __launch_bounds__(...)

struct Dim { unsigned x; };
static Dim threadIdx, blockIdx, blockDim;

namespace host {
enum Order { FORWARD, BACKWARD, SHUFFLED, LOCKSTEP };
enum State { READY, AT_BARRIER, ENDED };
constexpr size_t STACK_BYTES = 1 << 16;

struct Fibre {
    ucontext_t context;
    State state;
    long long rounds;
};

static Order order;
static ucontext_t scheduler;
static Fibre* current;
static std::function<void()> kernel;
static std::mt19937 shuffler;

static void pause(State state) {
    current->state = state;
    swapcontext(&current->context, &scheduler);
}

static std::vector<unsigned> sequence(unsigned size) {
    std::vector<unsigned> numbers(size);
    std::iota(numbers.begin(), numbers.end(), 0);
    if (order == BACKWARD) std::reverse(numbers.begin(), numbers.end());
    if (order == SHUFFLED) std::shuffle(numbers.begin(), numbers.end(), shuffler);
    return numbers;
}

static void prepare(Fibre& fibre, char* stack) {
    getcontext(&fibre.context);
    fibre.context.uc_stack = {stack, 0, STACK_BYTES};
    fibre.context.uc_link = &scheduler;
    fibre.state = READY, fibre.rounds = 0;
    makecontext(&fibre.context, [] { kernel(), current->state = ENDED; }, 0);
}

static void run_block(std::vector<Fibre>& fibres) {
    for (;;) {
        unsigned count[3] = {};
        for (unsigned thread : sequence(blockDim.x)) {
            threadIdx.x = thread, current = &fibres[thread];
            if (current->state == READY) swapcontext(&scheduler, &current->context);
            count[current->state]++;
        }
        if (count[ENDED] == blockDim.x) return;
        if (count[READY]) continue;
        if (count[ENDED]) std::abort();  // a barrier that some threads never reach
        for (Fibre& fibre : fibres) fibre.state = READY;
    }
}

// `usage` gains the rounds that lanes worked, and those that their warps were busy for.
static void launch(unsigned blocks, unsigned threads, int how, long long* usage) {
    static std::vector<char> stacks(1024 * STACK_BYTES);
    std::vector<Fibre> fibres(threads);
    order = Order(how), blockDim.x = threads;
    for (unsigned block : sequence(blocks)) {
        blockIdx.x = block;
        for (unsigned i = 0; i < threads; i++) prepare(fibres[i], &stacks[i * STACK_BYTES]);
        run_block(fibres);
        for (unsigned warp = 0; warp < threads; warp += 32) {
            long long longest = 0;
            for (unsigned i = warp; i < std::min(warp + 32, threads); i++)
                usage[0] += fibres[i].rounds, longest = std::max(longest, fibres[i].rounds);
            usage[1] += 32 * longest;
        }
    }
}
}  // namespace host

using std::min;

static void __syncthreads() { host::pause(host::AT_BARRIER); }

static unsigned long long atomicAdd(unsigned long long* address, unsigned long long value) {
    if (host::order == host::SHUFFLED && host::shuffler() % 16 == 0) host::pause(host::READY);
    return (*address += value) - value;
}

// The event loop calls this exactly once a round.
static unsigned __umulhi(unsigned a, unsigned b) {
    host::current->rounds++;
    if (host::order == host::LOCKSTEP) host::pause(host::READY);
    return (unsigned long long)a * b >> 32;
}

static int __popc(unsigned x) { return std::popcount(x); }
static int __popcll(unsigned long long x) { return std::popcount(x); }
static int __ffs(int x) { return __builtin_ffs(x); }
static int __ffsll(long long x) { return __builtin_ffsll(x); }
static int __float_as_int(float x) { return std::bit_cast<int>(x); }
static float __int_as_float(int x) { return std::bit_cast<float>(x); }
static float __fmaf_rn(float a, float b, float c) { return std::fmaf(a, b, c); }
static float __fdiv_rn(float a, float b) { return a / b; }
