"""The forward sweep of a dynamic program over the cells of a time axis.

A state is all that the future needs to know of a schedule's beginning. States that agree except
for their locks are compared, and one with a higher cost and longer locks is dropped. If more
remain than fit, the best of each kind are kept: the result is feasible, but may not be the best.
"""

from typing import NamedTuple

import numpy as np

from jumpset.arrays import Floats, Indices
from jumpset.integer.scheduling.selection import move_best_to_front
from jumpset.kernels import kernel

_SCRAMBLE = 0x2545F4914F6CDD1D
_COUNTED_APART = 4


class Automaton(NamedTuple):
    """The rules on a grid. Times are indices of grid points, unless they are named as lengths.

    A state holds, in this order: the label, the total count, each switch's count, its three locks
    (the earliest change, the earliest flip between on and off, minus the latest time off), what
    was used of each resource, and the integral of each mark.
    """

    grid: Floats
    slack: float
    first: Floats
    #: The values, and last the state before the start.
    values: Floats
    levels: Indices
    permitted: np.ndarray
    #: By cell, switch and level: the point until which the windows let that level be held.
    until: Indices
    #: Rows for each switch: most, whether it is counted, whether it has two levels, and the lengths
    #: min_dwell, min_up, min_down and max_up.
    limits: Floats
    total: float
    waits: Floats
    #: Each resource must end at most at zero. Its use by cell and label, by switch and switching
    #: for each unit of time before the end, and the least use from each point on.
    uses: Floats
    factors: Floats
    least_uses: Floats
    least_factors: Floats
    #: The amounts of each resource that tell states apart, and kinds of states.
    grains: Floats
    bins: Floats


class Goal(NamedTuple):
    """The sum of `costs`, `jumps` and weighted squared deviations, or else the largest deviation.

    A deviation is `due` at a point minus the integral of `marks`. None may pass `limit`.
    """

    costs: Floats
    #: From a label, or from the state before the start, to the next. Infinite if forbidden.
    jumps: Floats
    marks: Floats
    #: The switch that alone decides each mark, or -1.
    owners: Indices
    due: Floats
    weights: Floats
    bottleneck: bool
    limit: float
    #: States that cost more than this are dropped.
    ceiling: float


@kernel(error_model="numpy")
def sweep(rules: Automaton, goal: Goal, width: int) -> tuple[Indices, bool]:
    """The best labels (empty if none survive), and whether every layer fitted into `width`."""
    grid, values, limits, marks, due = rules.grid, rules.values, rules.limits, goal.marks, goal.due
    permitted, until, levels, waits = rules.permitted, rules.until, rules.levels, rules.waits
    uses, factors, least_uses = rules.uses, rules.factors, rules.least_uses
    least_factors, grains, owners = rules.least_factors, rules.grains, goal.owners
    jumps, cell_costs = goal.jumps, goal.costs
    cells, labels = permitted.shape
    switches, size, resources = values.shape[1], len(rules.first), len(grains)
    locks = 2 + switches
    used = locks + 3 * switches
    given = used + resources
    room, grain = width * labels + 1, 1e9 / (grid[-1] - grid[0])
    # The last two entries of a row are its cost and its spread, which decides among equal costs.
    states, fresh = np.zeros((width, size + 2)), np.empty((room, size + 2))
    for entry in range(size):
        states[0, entry] = rules.first[entry]
    scores, leads = np.empty(room), np.empty(room)
    keys, kinds = np.empty(room, np.int64), np.empty(room, np.int64)
    links, chain, order = (
        np.empty(room, np.int64),
        np.empty(room, np.int64),
        np.empty(room, np.int64),
    )
    mask = (1 << int(np.log2(room) + 2)) - 1
    heads, stamps = np.empty(mask + 1, np.int64), np.zeros(mask + 1, np.int64)
    trail, offsets = np.empty(cells * width, np.int64), np.zeros(cells + 1, np.int64)
    count, complete = 1, True

    for cell in range(cells):
        now, then, found = grid[cell], grid[cell + 1], 0
        for parent in range(count):
            last = int(states[parent, 0])
            for label in range(labels):
                if not permitted[cell, label] or jumps[last, label] == np.inf:
                    continue
                fits = True
                if label != last:
                    for switch in range(switches):
                        old, new = values[last, switch], values[label, switch]
                        lock = locks + 3 * switch
                        flips = (old == 0) != (new == 0)
                        if old != new and (
                            states[parent, lock] > cell
                            or (flips and states[parent, lock + 1] > cell)
                        ):
                            fits = False
                            break
                    if not fits:
                        continue
                for entry in range(size):
                    fresh[found, entry] = states[parent, entry]
                fresh[found, 0] = label
                for switch in range(switches):
                    old, new = values[last, switch], values[label, switch]
                    lock = locks + 3 * switch
                    if old != new:
                        number = int(fresh[found, 2 + switch])
                        if number < factors.shape[2]:
                            for resource in range(resources):
                                use = factors[resource, switch, number] * (now - grid[-1])
                                fresh[found, used + resource] += use
                        fresh[found, 2 + switch] += limits[switch, 1]
                        fresh[found, 1] += rules.total < np.inf
                        wait = limits[switch, 3]
                        if number + 1 < waits.shape[1]:
                            wait = max(wait, waits[switch, number + 1])
                        if (old == 0) != (new == 0):
                            stay = limits[switch, 4 if new != 0 else 5]
                            if limits[switch, 2]:
                                wait = max(wait, stay)
                            else:
                                fresh[found, lock + 1] = _point(grid, now + stay - rules.slack)
                            latest = now + limits[switch, 6] + rules.slack
                            ends = new != 0 and latest < grid[-1]
                            fresh[found, lock + 2] = 1 - _point(grid, latest) if ends else -cells
                        free = _point(grid, now + wait - rules.slack)
                        free = cells if number + 1 >= limits[switch, 0] else free
                        fresh[found, lock] = free
                        fits &= free <= until[cell, switch, levels[label, switch]]
                    fits &= max(fresh[found, lock], cell + 1) <= -fresh[found, lock + 2]
                    for entry in range(lock, lock + 2):
                        if fresh[found, entry] <= cell + 1:
                            fresh[found, entry] = 0
                if not fits or fresh[found, 1] > rules.total:
                    continue

                key = kind = label * 1009 + int(fresh[found, 1])
                counted = 0
                for switch in range(switches):
                    counted += int(fresh[found, 2 + switch])
                    key = key * _SCRAMBLE + int(fresh[found, 2 + switch])
                kind = key if switches <= _COUNTED_APART else kind * _SCRAMBLE + counted
                for resource in range(resources):
                    amount = fresh[found, used + resource] + uses[cell, label, resource]
                    fresh[found, used + resource] = amount
                    key = key * _SCRAMBLE + int(np.floor(amount / grains[resource] + 0.5))
                    kind = kind * _SCRAMBLE + int(np.floor(amount / rules.bins[resource]))
                    amount += least_uses[cell + 1, resource]
                    for switch in range(switches if factors.shape[2] else 0):
                        number = min(int(fresh[found, 2 + switch]), factors.shape[2])
                        amount += least_factors[resource, switch, number] * (grid[-1] - then)
                    fits &= amount <= 0

                # A locked switch has its deviation ahead of it, which is known now.
                worst, square, coming = 0.0, 0.0, 0.0
                for mark in range(marks.shape[1]):
                    amount = fresh[found, given + mark] + marks[label, mark] * (then - now)
                    fresh[found, given + mark] = amount
                    key = key * _SCRAMBLE + int(np.floor(amount * grain + 0.5))
                    deviation = due[cell + 1, mark] - amount
                    square += deviation * deviation
                    worst = max(worst, abs(deviation))
                    free = 0 if owners[mark] < 0 else int(fresh[found, locks + 3 * owners[mark]])
                    free = cells if fresh[found, 1] == rules.total else free
                    if free > cell + 1:
                        later = due[free, mark] - amount - marks[label, mark] * (grid[free] - then)
                        worst = max(worst, abs(later))
                        mean = (deviation * deviation + deviation * later + later * later) / 3
                        coming += mean * (grid[free] - then)
                spread = states[parent, size + 1] + square * (then - now)
                if goal.bottleneck:
                    cost = max(states[parent, size], worst)
                    score = cost + np.sqrt((spread + coming) / (then - grid[0]))
                else:
                    cost = states[parent, size] + cell_costs[cell, label] + jumps[last, label]
                    cost += goal.weights[cell] * square * (then - now)
                    score = cost + goal.weights[cell] * coming + 1e-9 * spread
                if not fits or worst > goal.limit or cost > goal.ceiling:
                    continue

                slot = (key * _SCRAMBLE >> 32) & mask
                while stamps[slot] == 2 * cell + 1 and keys[heads[slot]] != key:
                    slot = (slot + 1) & mask
                head = rival = heads[slot] if stamps[slot] == 2 * cell + 1 else -1
                before = -1
                while rival >= 0 and fits:
                    wins, loses = cost <= fresh[rival, size], cost >= fresh[rival, size]
                    for entry in range(locks, used):
                        wins &= fresh[found, entry] <= fresh[rival, entry]
                        loses &= fresh[found, entry] >= fresh[rival, entry]
                    if loses and not (wins and spread < fresh[rival, size + 1]):
                        fits = False
                    elif wins:
                        scores[rival] = np.inf
                        if before >= 0:
                            chain[before] = chain[rival]
                            rival = before
                    before, rival = rival, chain[rival]
                if fits:
                    fresh[found, size], fresh[found, size + 1] = cost, spread
                    scores[found], keys[found], kinds[found] = score, key, kind
                    links[found], chain[found] = parent * labels + label, head
                    heads[slot], stamps[slot] = found, 2 * cell + 1
                    found += 1

        count = 0
        for entry in range(found):
            if scores[entry] < np.inf:
                order[count], scores[count], kinds[count] = entry, scores[entry], kinds[entry]
                count += 1
        if count == 0:
            return np.empty(0, np.int64), complete
        if count > width:
            for entry in range(count):
                slot = (kinds[entry] * _SCRAMBLE >> 32) & mask
                while stamps[slot] == 2 * cell + 2 and kinds[heads[slot]] != kinds[entry]:
                    slot = (slot + 1) & mask
                if stamps[slot] != 2 * cell + 2 or scores[entry] < scores[heads[slot]]:
                    heads[slot], stamps[slot] = entry, 2 * cell + 2
                chain[entry] = slot
            for entry in range(count):
                leads[entry] = scores[entry] - scores[heads[chain[entry]]]
            move_best_to_front(leads, scores, order, count, width)
            count, complete = width, False
        for state in range(count):
            for entry in range(size + 2):
                states[state, entry] = fresh[order[state], entry]
            trail[offsets[cell] + state] = links[order[state]]
        offsets[cell + 1] = offsets[cell] + count

    best = 0
    for state in range(count):
        gain = states[best, size] - states[state, size]
        if gain > 0 or (gain == 0 and states[state, size + 1] < states[best, size + 1]):
            best = state
    choices = np.empty(cells, np.int64)
    for cell in range(cells - 1, -1, -1):
        link = trail[offsets[cell] + best]
        best, choices[cell] = link // labels, link % labels
    return choices, complete


@kernel
def _point(grid: Floats, time: float) -> int:
    """The first point at or after `time`, or else the last."""
    low, high = 0, len(grid) - 1
    while low < high:
        middle = (low + high) // 2
        if grid[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low
