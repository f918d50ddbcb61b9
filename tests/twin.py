"""The engines' algorithm in plain Python: slow, readable, and equal to them bit for bit.

It keeps nu[j] in the step's frame and shifts it, just as the model's table says, and it shares no
event logic with the package. gpukmc/streams.py specifies the draws.
"""

import ctypes
import itertools
import math
import struct

import numpy as np

from gpukmc._measures import tally
from gpukmc._study import streams

WORD = 2**32 - 1


def f32(x):
    return ctypes.c_float(x).value


def fma(a, b, c):
    """Rounded once. Rounding the double to odd keeps its conversion from rounding twice."""
    total = a * b + c
    lost = math.fsum([a * b, c, -total])
    if lost and not struct.pack("<d", total)[0] & 1:
        total = math.nextafter(total, math.copysign(math.inf, lost))
    return f32(total)


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        p0, p1 = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = p1 >> 32 ^ b ^ k0, p1 & WORD, p0 >> 32 ^ d ^ k1, p0 & WORD
        k0, k1 = k0 + 0x9E3779B9 & WORD, k1 + 0xBB67AE85 & WORD
    return a, b, c, d


def xoshiro(state):
    a, b, c, d = state
    while True:
        yield a + d & WORD
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 9 & WORD), b ^ d
        d = (d << 11 | d >> 21) & WORD


def exponential(word):
    odd, halvings = word >> 1 | 1, 0
    while f32(odd) * 2.0 ** (halvings - 31) < f32(math.sqrt(0.5)):
        halvings += 1
    f, series = f32(odd * 2.0 ** (halvings - 31) - 1), 0.0
    for coefficient in streams.LOG_COEFFICIENTS:
        series = fma(series, f, f32(coefficient))
    return fma(series, f, f32(halvings * f32(math.log(2))))


def pick(rates, hop_rate, position):
    """The event at a point of the circle of classes."""
    ranked = sorted((item for item in rates.items() if item[1] >= 2**-90), key=lambda item: item[1])
    bounds = [f32(bound) for bound in itertools.accumulate([0, *(r for _, r in ranked)])]
    total = f32(bounds[-1] + hop_rate)
    x = f32(position * total)
    if x > (-hop_rate if position < 0 else bounds[-1]):
        return "hop", total
    x = f32(x + total) if position < 0 else x
    return ranked[sum(x >= bound for bound in bounds[1:-1])][0] if ranked else None, total


class Replica:
    def __init__(self, model, point, number):
        key = point.key.tolist()
        self.words = xoshiro(philox((number & WORD, number >> 32, *key[2:]), key[:2]))
        self.model, self.sites = model, model.N - 1
        self.nu, self.s, self.events, self.clock = [0] * model.N, 0, 0, (0.0, 0.0)
        self.listed = []  # the occupied cells; site j is cell (s + j - 1) mod (N - 1)
        for cell, count in enumerate(point.start_counts.tolist()):
            if len(point.start_thresholds):
                word = next(self.words) << 32 | next(self.words)
                if word < int(point.start_thresholds[cell]):
                    scale = float(point.start_scales[cell])
                    count += 1 + int(f32(exponential(next(self.words)) * scale))
            self.change(cell + 1, count)

    def change(self, j, by):
        before, cell = self.nu[j], (self.s + j - 1) % self.sites
        self.nu[j] += by
        if self.nu[j] and not before:
            self.listed.append(cell)
        elif before and not self.nu[j]:
            self.listed[self.listed.index(cell)] = self.listed[-1]
            self.listed.pop()

    def move_step(self, by):
        self.s += by
        self.nu = self.nu[by:] + self.nu[:by]

    def draw(self):
        """Choose the next event and move the clock to it."""
        m, nu = self.model, self.nu
        rates = {
            "deposit": m.epsilon,
            "detach+": m.k * m.phi_plus * (nu[-1] == 0),
            "detach-": m.k * m.phi_minus * (nu[-1] == 0),
            "attach+": m.phi_plus * (nu[1] == 1),
            "attach-": m.phi_minus * (nu[1] == 0 and nu[-1] > 0),
        }
        wait, word, place = next(self.words), next(self.words), next(self.words)
        position = word - (word >> 31 << 32)
        if -(2**20) <= position < 2**20:
            position += (next(self.words) >> 8) / 2**24
        event, total = pick(rates, 2 * len(self.listed), f32(position) / 2**32)
        high, low = self.clock
        addend = f32(f32(exponential(wait) / total) + low) if total else math.inf
        later = f32(high + addend)
        self.clock = later, f32(addend - f32(later - high))
        return event, place

    def fire(self, event, word):
        if event == "hop":
            rank, right = divmod(word * 2 * len(self.listed) >> 32, 2)
            cell = (sorted(self.listed) if self.sites <= 64 else self.listed)[rank]
            j = (cell - self.s) % self.sites + 1
            target = j + 1 if right else j - 1
            if not 1 <= target <= self.sites:
                return
            self.change(j, -1)
            self.change(target, 1)
        elif event == "deposit":
            self.change(((word * self.sites >> 32) - self.s) % self.sites + 1, 1)
        elif event in ("attach+", "attach-"):
            self.change(1 if event == "attach+" else self.sites, -1)
            self.move_step(1)
        elif event in ("detach+", "detach-"):
            self.move_step(-1)
            self.change(1 if event == "detach+" else self.sites, 1)
        self.events += event is not None

    def record(self, row):
        nu, N, adatoms = self.nu, self.model.N, sum(self.nu)
        row[tally.EDGE + (nu[1] > 0) + 2 * (nu[1] > 1) + 4 * (nu[-1] > 0)] += 1
        row[tally.EVENTS] += self.events
        row[tally.SHIFT] += self.s
        row[tally.SHIFT_SQUARED] += self.s**2 % 2**24
        row[tally.SHIFT_SQUARED + 1] += self.s**2 >> 24
        row[tally.COUNT + min(adatoms, tally.COUNT_BINS - 1)] += 1
        sites = row[tally.SITES :].reshape(N, tally.PER_SITE)
        for j in np.flatnonzero(nu):
            sites[j, [tally.BY_CLASS + min(adatoms, 3) - 1, tally.EXCESS]] += nu[j], nu[j] - 1
            sites[(self.s + j) % N, [tally.LAB, tally.LAB_EXCESS]] += nu[j], nu[j] - 1


def run(model, job):
    sums = np.zeros(job.point.sums_shape, np.int64)
    for number in range(job.start, job.stop):
        replica = Replica(model, job.point, number)
        pending = replica.draw()
        for sample, due in enumerate(job.point.due.tolist()):
            while not replica.clock > tuple(due):
                replica.fire(*pending)
                pending = replica.draw()
            replica.record(sums[number % tally.BATCHES, sample])
    return sums
