// An interpreter for the PTX that ptx.py has decoded, by the rules of NVIDIA's PTX ISA.
//
// Every thread of a launch is resident and runs by itself. After a few accesses to memory a random
// other one takes over, so threads meet only at votes and barriers. Registers and shared memory
// begin as noise. Each access is checked for its bounds, its alignment and for races.
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int64_t i64;

enum { OPERATIONS };  // ptx.py passes its list as this macro
enum { GLOBAL, SHARED, PARAM };
enum { LESS = 1, EQUAL = 2, GREATER = 4, UNORDERED = 8 };
enum { WARP = 32, ARRAY_BITS = 40, SPECIAL_REGISTERS = 3 };

// An operand of 0 or more is a register; any other is the complement of a place among the constants.
typedef struct {
    int operation, bits, is_signed, flushes, guard, wants;
    int detail;  // a comparison's outcomes, a branch's target, a memory space, or a result's bits
    int count, offset, operand[5];
} Instruction;

typedef struct {
    u8* data;
    u64 size;
} Memory;

typedef struct {
    const Instruction* program;
    const u64* constants;
    const Memory* arrays;  // the first holds the parameters
    u64* registers;
    i64 register_count, array_count, shared_bytes, blocks, threads, burst, finds_races, random, fuel, pc;
} Launch;

typedef struct {
    int arrived, pc;
    u32 votes;
} Meeting;

// Who has touched a place, since the last barrier if it is shared: nobody, one thread, or MANY.
enum { READS = 1, ADDS = 2, WRITES = 4, MANY = (1 << 28) - 1 };
typedef struct {
    u32 thread : 28, uses : 4;
} Touch;

static Launch* run;
static Memory* shared;
static Touch** touches;  // for each array, by words; then for each block, by bytes
static Meeting *warps, *blocks;
static int *pcs, *ready, ready_count;
static const char* complaint;
static jmp_buf way_out;

static _Noreturn void fail(const char* what) {
    complaint = what;
    longjmp(way_out, 1);
}

static u64 noise(void) {  // Knuth's linear congruence, less its weak low bits
    run->random = run->random * 6364136223846793005ull + 1442695040888963407ull;
    return (u64)run->random >> 20;
}

static inline u64 cut(u64 value, int bits, int is_signed) {
    value <<= 64 - bits;
    return is_signed ? (u64)((i64)value >> (64 - bits)) : value >> (64 - bits);
}

static inline u32 flushed(u32 word, int flushes) {
    return flushes && !(word & 0x7f800000) ? word & 0x80000000 : word;
}

static inline float to_float(u32 word, int flushes) {
    float value;
    word = flushed(word, flushes);
    return memcpy(&value, &word, 4), value;
}

static inline u32 to_word(float value, int flushes) {
    u32 word;
    memcpy(&word, &value, 4);
    return isnan(value) ? 0x7fffffff : flushed(word, flushes);
}

static u8* reach(int thread, const Instruction* in, u64 base, int use) {
    const u64 size = in->count * in->bits / 8, address = base + in->offset;
    const int is_shared = in->detail == SHARED, block = thread / run->threads;
    const u64 array = in->detail == GLOBAL ? address >> ARRAY_BITS : 0;
    if (in->detail == GLOBAL && (array == 0 || array >= (u64)run->array_count)) fail("a wild address");
    const Memory* memory = is_shared ? &shared[block] : &run->arrays[array];
    const u64 at = cut(address, is_shared ? 32 : ARRAY_BITS, 0);
    if (at + size > memory->size) fail("an address out of bounds");
    if (at & (size - 1)) fail("a misaligned address");
    if (in->detail != PARAM && run->finds_races) {
        Touch* all = touches[is_shared ? run->array_count + block : (i64)array];
        const int grain = is_shared ? 0 : 2;
        for (u64 i = at >> grain; i <= (at + size - 1) >> grain; i++) {
            all[i].thread = !all[i].uses || all[i].thread == thread ? thread : MANY;
            all[i].uses |= use;
            if (all[i].thread == MANY && all[i].uses != READS && all[i].uses != ADDS) fail("a race");
        }
    }
    return memory->data + at;
}

// Wait with the others. The last to come wakes all `size` threads from `first` on.
static int is_last(Meeting* meeting, int pc, int first, int size) {
    if (meeting->arrived && meeting->pc != pc) fail("threads that wait in different places");
    meeting->pc = pc;
    if (++meeting->arrived < size) return 0;
    for (meeting->arrived = 0; size--;) ready[ready_count++] = first + size;
    return 1;
}

static u64 permuted(u64 bytes, u64 selectors) {
    u64 result = 0;
    for (int place = 0; place < 4; place++, selectors >>= 4) {
        const u8 byte = bytes >> (selectors & 7) * 8;
        result |= (u64)(selectors & 8 ? (byte >> 7) * 0xff : byte) << 8 * place;
    }
    return result;
}

// Run a thread until it waits or ends, or has used memory often enough. Return 1 if it has ended.
static int take_turn(int thread) {
    u64* const r = run->registers + thread * run->register_count;
#define AT(i) (in->operand[i] < 0 ? run->constants[~in->operand[i]] : r[in->operand[i]])
#define REAL(i) to_float(AT(i), in->flushes)
#define ROUNDED(x) d = to_word(x, in->flushes); break
    for (i64 accesses = noise() % run->burst, pc = pcs[thread];;) {
        const Instruction* in = &run->program[run->pc = pc++];
        if (--run->fuel < 0) fail("a launch that never ends");
        if (in->guard >= 0 && (int)(r[in->guard] & 1) != in->wants) continue;
        const int n = in->bits, s = in->is_signed;
        const u64 a = cut(AT(1), n, s), b = cut(AT(2), n, s);
        u64 d = 0;
        switch (in->operation) {
        case MOV: d = a; break;
        case CVT: d = cut(a, in->detail, in->count); break;
        case SELP: d = AT(3) & 1 ? a : b; break;
        case ADD: d = a + b; break;
        case SUB: d = a - b; break;
        case MUL: d = a * b; break;  // the wide form too, as both are extended
        case MUL_HI: d = n < 64 ? a * b >> n : s ? (__int128)(i64)a * (i64)b >> 64 : (unsigned __int128)a * b >> 64; break;
        case MAD: d = a * b + AT(3); break;
        case DIV: case REM:
            if (!b) fail("a division by 0");
            d = s ? (u64)((i64)a / (i64)b) : a / b;
            d = in->operation == REM ? a - d * b : d;
            break;
        case NEG: d = -a; break;
        case ABS: d = (i64)a < 0 ? -a : a; break;
        case MIN: case MAX: d = (s ? (i64)a < (i64)b : a < b) == (in->operation == MIN) ? a : b; break;
        case AND: d = a & b; break;
        case OR: d = a | b; break;
        case XOR: d = a ^ b; break;
        case NOT: d = ~a; break;
        case SHL: d = (u32)AT(2) < (u32)n ? a << (u32)AT(2) : 0; break;
        case SHR: {
            const u32 by = (u32)AT(2);
            d = s ? (u64)((i64)a >> (by < 63 ? by : 63)) : by < 64 ? a >> by : 0;
            break;
        }
        case SHF: d = (b << 32 | a) << (AT(3) & 31) >> 32; break;
        case POPC: d = __builtin_popcountll(a); break;
        case CLZ: case BFIND: d = a ? __builtin_clzll(a) + n - 64 : in->operation == CLZ ? n : -1; break;
        case BREV: for (int i = 0; i < n; i++) d |= (a >> i & 1) << (n - 1 - i); break;
        case BFE: {
            const int from = (u8)AT(2), length = (u8)AT(3);
            const u64 rest = s ? (u64)((i64)a >> (from < 63 ? from : 63)) : from < 64 ? a >> from : 0;
            d = length ? cut(rest, length < 64 ? length : 64, s) : 0;
            break;
        }
        case BFI:
            d = b;
            for (int i = 0, to = (u8)AT(3); i < (u8)AT(4) && to < n; i++, to++)
                d = (d & ~(1ull << to)) | (a >> i & 1) << to;
            break;
        case PRMT: d = permuted(b << 32 | a, AT(3)); break;
        case PACK: d = cut(a, n / 2, 0) | b << n / 2; break;
        case UNPACK: d = cut(b, n / 2, 0), r[in->operand[1]] = b >> n / 2; break;
        case SETP: d = !!(in->detail & (a == b ? EQUAL : (s ? (i64)a < (i64)b : a < b) ? LESS : GREATER)); break;
        case F_SETP: {
            const float x = REAL(1), y = REAL(2);
            d = !!(in->detail & (x == y ? EQUAL : x < y ? LESS : x > y ? GREATER : UNORDERED));
            break;
        }
        case F_ADD: ROUNDED(REAL(1) + REAL(2));
        case F_SUB: ROUNDED(REAL(1) - REAL(2));
        case F_MUL: ROUNDED(REAL(1) * REAL(2));
        case F_DIV: ROUNDED(REAL(1) / REAL(2));
        case F_FMA: ROUNDED(fmaf(REAL(1), REAL(2), REAL(3)));
        case F_NEG: ROUNDED(-REAL(1));
        case F_MIN: ROUNDED(REAL(1) == REAL(2) ? to_float(a | b, in->flushes) : fminf(REAL(1), REAL(2)));
        case F_MAX: ROUNDED(REAL(1) == REAL(2) ? to_float(a & b, in->flushes) : fmaxf(REAL(1), REAL(2)));
        case F_ROUGH_DIV: {  // the ISA allows it two units in the last place
            const float exact = REAL(1) / REAL(2);
            d = to_word(exact, in->flushes) + (isnormal(exact) ? noise() % 5 - 2 : 0);
            break;
        }
        case FROM_INT: ROUNDED(s ? (float)(i64)a : (float)a);
        case TO_INT: {
            const float x = REAL(1), limit = ldexpf(1, in->detail - 1);
            const u64 least = -1ull << (in->detail - 1);
            d = isnan(x) ? (in->detail == 64) * least : x >= limit ? ~least : x <= -limit ? least : (u64)(i64)x;
            break;
        }
        case LD: {
            const u8* from = reach(thread, in, AT(in->count), READS);
            for (int i = 0; i < in->count; i++, from += n / 8)
                memcpy(&d, from, n / 8), r[in->operand[i]] = cut(d, n, s);
            goto accessed;
        }
        case ST: {
            u8* to = reach(thread, in, AT(0), WRITES);
            for (int i = 1; i <= in->count; i++, to += n / 8) d = AT(i), memcpy(to, &d, n / 8);
            goto accessed;
        }
        case ATOM: {
            u8* place = reach(thread, in, AT(1), ADDS);
            memcpy(&d, place, n / 8);
            const u64 sum = d + b;
            memcpy(place, &sum, n / 8), r[in->operand[0]] = d;
        }
        accessed:
            if (accesses--) continue;
            pcs[thread] = pc, ready[ready_count++] = thread;
            return 0;
        case BRA: pc = in->detail; continue;
        case RET: return 1;
        case VOTE: {
            Meeting* warp = &warps[thread / WARP];
            const int first = thread / WARP * WARP;
            if ((u32)AT(2) != ~0u) fail("a vote of only some lanes");
            warp->votes |= (u32)(AT(1) & 1) << thread % WARP, pcs[thread] = pc;
            if (!is_last(warp, pc, first, WARP)) return 0;
            for (int lane = first; lane < first + WARP; lane++)
                run->registers[lane * run->register_count + in->operand[0]] = warp->votes;
            return warp->votes = 0;
        }
        case BAR: {
            const int block = thread / run->threads;
            pcs[thread] = pc;
            if (is_last(&blocks[block], pc, block * run->threads, run->threads))
                memset(touches[run->array_count + block], 0, run->shared_bytes * sizeof(Touch));
            return 0;
        }
        }
        r[in->operand[0]] = d;
    }
}

// Return what a GPU would not allow, or null.
const char* launch(Launch* given) {
    run = given, complaint = NULL;
    const int count = run->blocks * run->threads, spaces = run->array_count + run->blocks;
    shared = calloc(run->blocks, sizeof *shared), touches = calloc(spaces, sizeof *touches);
    warps = calloc(count / WARP, sizeof *warps), blocks = calloc(run->blocks, sizeof *blocks);
    pcs = calloc(count, sizeof *pcs), ready = calloc(count, sizeof *ready);
    for (int i = 0; i < spaces; i++)
        touches[i] = calloc(1 + (i < run->array_count ? run->arrays[i].size / 4 : run->shared_bytes), sizeof(Touch));
    for (int block = 0; block < run->blocks; block++) {
        shared[block] = (Memory){malloc(run->shared_bytes + 1), run->shared_bytes};
        for (i64 i = 0; i < run->shared_bytes; i++) shared[block].data[i] = noise();
    }
    for (ready_count = 0; ready_count < count; ready_count++) {
        const u64 special[SPECIAL_REGISTERS] = {ready_count % run->threads, ready_count / run->threads, run->threads};
        memcpy(run->registers + ready_count * run->register_count, special, sizeof special);
        ready[ready_count] = ready_count;
    }
    if (!setjmp(way_out)) {
        int ended = 0;
        while (ready_count) {
            const int place = noise() % ready_count, thread = ready[place];
            ready[place] = ready[--ready_count];
            ended += take_turn(thread);
        }
        if (ended < count) fail("threads that wait for ever");
    }
    for (int i = 0; i < spaces; i++) free(touches[i]);
    for (int block = 0; block < run->blocks; block++) free(shared[block].data);
    free(shared), free(touches), free(warps), free(blocks), free(pcs), free(ready);
    return complaint;
}
