"""A Gaussian-sum filter over the phase's whole turns, and its smoother.

The state is the phase and the last `order` values of an autoregressive message. A sample's angle
observes the phase only up to whole turns, so each branch splits in two: the nearest turn and the
next. All branches share one covariance and one gain. Branches that meet again are merged, which
makes a lattice, and the smoother follows the mean of all paths through it, not just the best.

The message's values lie in a ring, where the newest takes the oldest's slot, so nothing is shifted.
`order` is a multiple of the vector width.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesrx._arrays import Array, Floats, Record
from bayesrx._kernels.elementary import TURN, decay, wrap
from bayesrx._kernels.jit import kernel
from bayesrx._kernels.lanes import (
    WIDTH,
    Lanes,
    aligned,
    below,
    load,
    lowest_bit,
    splat,
    store,
    total,
)

LIMITS = "wall closeness unlikely certain"  # the widest swing; two of `Tuning`; −ln(unlikely)
WEIGHT, PHASE, NEWEST, IGNORED = range(4)  # rows of `Filter.heads`; the last counts recent strays
_ROOM = 16  # the most branches
_ROUNDER = 1.5 * 2**52  # adding it and taking it away rounds to a whole number
_ALIASED = 1.45 * math.pi  # nearer than this, an overshoot would be taken for an alias


class Filter(NamedTuple):
    """What carries over from one frame to the next. A branch of weight 0 ends the list."""

    cov: Floats  # the message's covariance; its covariance with the phase; the phase's variance
    heads: Floats  # by branch
    rings: Floats  # each branch's message values, less the mean


class Scratch(NamedTuple):
    """What the forward pass leaves for the backward one, and room to work in."""

    now: Filter
    children: Floats  # weight, innovation and predicted message of each
    ranked: Array
    heads: Floats
    rings: Floats
    turned: Floats  # the coefficients twice over; a single 1 twice over; a row of covariance
    vectors: Floats  # by sample: the gain, and the newest value's covariance with the ring
    scalars: Floats  # by sample: 1/spread, the phase's gain, the newest value's covariance with it
    ends: Array  # by sample: where its edges end
    links: Array  # by edge: the branch that it leaves, and the one that it joins
    edges: Array  # by edge: its share of the branch that it joins; innovation; predicted message


def new_filter(order: int, branches: int) -> Filter:
    return Filter(aligned(order + 2, order), aligned(4, _ROOM), aligned(branches, order))


def new_scratch(order: int, branches: int, samples: int) -> Scratch:
    return Scratch(
        now=new_filter(order, branches),
        children=np.zeros((3, 2 * branches)),
        ranked=np.zeros(2 * branches, np.uint8),
        heads=aligned(4, _ROOM),
        rings=aligned(branches, order),
        turned=aligned(3, 2 * order),
        vectors=aligned(samples, 2, order),
        scalars=np.empty((samples, 3)),
        ends=np.zeros(samples + 1, np.uint32),
        links=np.empty((samples * 2 * branches, 2), np.uint8),
        edges=np.empty((samples * 2 * branches, 3), np.float32),
    )


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for row in range(source.shape[0]):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@kernel
def _copy_filter(source: Filter, target: Filter) -> None:
    _copy(source.cov, target.cov)
    _copy(source.heads, target.heads)
    _copy(source.rings, target.rings)


@kernel
def restart(
    state: Filter, earlier: Floats, mean: float, power: float, phase: float, phase_var: float
) -> None:
    """One branch, from guesses at the message so far and at the phase. Slot 0 is next."""
    order = state.cov.shape[1]
    state.cov[:] = state.heads[:] = state.rings[:] = 0.0
    for k in range(order):
        state.cov[k, k], state.rings[0, k] = power * 1e-3, earlier[k] - mean
    state.cov[order + 1, 0] = min(phase_var, 10.0)
    state.heads[WEIGHT, 0], state.heads[PHASE, 0] = 1.0, phase


@kernel
def _advance_covariance(
    s: Scratch, order: int, t: int, slot: int, drive: float, angle_var: float
) -> None:
    """Predict and update the shared covariance, and note sample t's gain."""
    cov, turned, vectors = s.now.cov, s.turned, s.vectors
    coefficients, marker, row = order - slot, 3 * order - slot, 4 * order
    with_phase, gain, newest = order * order, 2 * t * order, (2 * t + 1) * order

    own = mixed = splat(0.0)
    for j in range(0, order, WIDTH):
        even = odd = splat(0.0)
        for i in range(0, order, 2):
            even = even + splat(turned[0, coefficients + i]) * load(cov, i * order + j)
            odd = odd + splat(turned[0, coefficients + i + 1]) * load(cov, (i + 1) * order + j)
        store(turned, row + j, even + odd)
        own = own + (even + odd) * load(turned, coefficients + j)
        mixed = mixed + load(cov, with_phase + j) * load(turned, coefficients + j)
    message_var, cross = total(own) + drive, total(mixed)
    phase_var = cov[order + 1, 0] + 2 * cross + message_var
    inverse = 1 / (phase_var + angle_var)

    for j in range(0, order, WIDTH):
        here = load(turned, marker + j)
        kept = splat(1.0) - here
        first = load(turned, row + j) * kept + here * splat(message_var)
        linked = load(cov, with_phase + j) * kept + here * splat(cross) + first
        store(vectors, newest + j, first)
        store(vectors, gain + j, linked * splat(inverse))
        store(turned, row + j, linked)
        store(cov, with_phase + j, linked * splat(angle_var * inverse))
    for j in range(0, order, WIDTH):
        here, linked = load(turned, marker + j), load(turned, row + j)
        kept = splat(1.0) - here
        for i in range(order):
            before = load(cov, i * order + j) * kept + here * splat(vectors[t, 1, i])
            store(cov, i * order + j, before - splat(vectors[t, 0, i]) * linked)
        store(
            cov, slot * order + j, load(vectors, newest + j) - splat(vectors[t, 0, slot]) * linked
        )
    cov[order + 1, 0] = phase_var * angle_var * inverse
    s.scalars[t, 0], s.scalars[t, 1], s.scalars[t, 2] = (
        inverse,
        phase_var * inverse,
        cross + message_var,
    )


@kernel
def _predict(s: Scratch, order: int, slot: int, branch: int) -> float:
    sums = splat(0.0)
    for j in range(0, order, WIDTH):
        sums = sums + load(s.now.rings, branch * order + j) * load(s.turned, order - slot + j)
    return total(sums)


@kernel
def _updated(
    s: Scratch, order: int, t: int, slot: int, branch: int, j: int, predicted: float, error: float
) -> Lanes:
    """Part of a branch's ring, after the sample."""
    here, ring = load(s.turned, 3 * order - slot + j), load(s.now.rings, branch * order + j)
    return (
        ring + here * (splat(predicted) - ring) + load(s.vectors, 2 * t * order + j) * splat(error)
    )


@kernel
def _follow(
    s: Scratch, order: int, t: int, slot: int, angle: float, mean: float, limits: Record
) -> bool:
    """The short way for a lone branch, if its turn is not in doubt."""
    predicted = _predict(s, order, slot, 0)
    error = wrap(angle - s.now.heads[PHASE, 0] - predicted - mean)
    if (
        TURN * (math.pi - abs(error)) * s.scalars[t, 0] < limits.certain
        or abs(predicted) > _ALIASED
    ):
        return False
    s.now.heads[PHASE, 0] = angle - (1 - s.scalars[t, 1]) * error
    for j in range(0, order, WIDTH):
        store(s.now.rings, j, _updated(s, order, t, slot, 0, j, predicted, error))
    edge = s.ends[t]
    s.links[edge, 0], s.links[edge, 1], s.ends[t + 1] = 0, 0, edge + 1
    s.edges[edge, 0], s.edges[edge, 1], s.edges[edge, 2] = 1.0, error, predicted
    return True


@kernel
def _split(
    s: Scratch,
    order: int,
    t: int,
    slot: int,
    alive: int,
    angle: float,
    mean: float,
    limits: Record,
    stray: float,
) -> int:
    """Weigh the branches' children, list those worth keeping, and return their number.

    `stray` is the chance that a sample is wild. Where that is likelier than the far turn, the
    second child ignores the sample instead.
    """
    heads, children, ranked = s.now.heads, s.children, s.ranked
    half_inverse = s.scalars[t, 0] / 2
    stiffness = max(1 / s.vectors[t, 1, slot], 25.0)
    best = 0.0
    for branch in range(alive):
        message = _predict(s, order, slot, branch)
        near = wrap(angle - heads[PHASE, branch] - message - mean)
        far = near - math.copysign(TURN, near)
        # No carrier swings wider than the channel. This keeps a branch from following an alias.
        penalty = min(max(abs(message) - limits.wall, 0.0) ** 2 * stiffness, 2.0)
        weight = heads[WEIGHT, branch] * decay(near * near * half_inverse + penalty)
        children[0, 2 * branch], children[1, 2 * branch] = weight, near
        second = weight * decay((far * far - near * near) * half_inverse)
        if stray and heads[IGNORED, branch] < 1.2:  # a branch that has lost the carrier must listen
            ignoring = heads[WEIGHT, branch] * stray * decay(penalty)
            second, far = (ignoring, 0.0) if ignoring > second else (second, far)
        children[0, 2 * branch + 1], children[1, 2 * branch + 1] = second, far
        children[2, branch], best = message, max(best, weight, second)
    count = 0
    for child in range(2 * alive):
        ranked[count] = child
        count += children[0, child] > best * limits.unlikely
        children[0, child] *= 1 / best
    if count > len(s.rings):  # there may not be room for all, so the likeliest go first
        for rank in range(1, count):
            child, place = ranked[rank], rank
            while place > 0 and children[0, ranked[place - 1]] < children[0, child]:
                ranked[place], place = ranked[place - 1], place - 1
            ranked[place] = child
    return count


@kernel
def _twin(
    heads: Floats, phase: float, message: float, by_phase: float, by_message: float, alive: int
) -> int:
    """The first branch within a unit distance, or else `alive`."""
    near = 1 << alive
    for j in range(0, _ROOM, WIDTH):
        faster = load(heads, NEWEST * _ROOM + j) - splat(message)
        turns = (load(heads, PHASE * _ROOM + j) - splat(phase)) * splat(1 / TURN)
        turns = turns - ((turns + splat(_ROUNDER)) - splat(_ROUNDER))
        distance = faster * faster * splat(by_message) + turns * turns * splat(by_phase * TURN**2)
        near |= below(distance, splat(1.0)) << j
    return lowest_bit(near)


@kernel
def _merge(
    s: Scratch, order: int, t: int, slot: int, count: int, mean: float, closeness: float
) -> int:
    """Update the children, joining those that have met again, and make them the branches.

    Which child joins which cannot be foreseen, so a new branch takes the same steps as a join: it
    joins a branch of no weight.
    """
    heads, rings, children, now = s.heads, s.rings, s.children, s.now
    edge, alive = np.int64(s.ends[t]), 0
    by_phase, by_message = (
        1 / (closeness * now.cov[order + 1, 0]),
        1 / (closeness * now.cov[slot, slot]),
    )
    for j in range(0, 4 * _ROOM, WIDTH):
        store(heads, j, splat(0.0))
    for rank in range(count):
        child = s.ranked[rank]
        parent, weight, error = child >> 1, children[0, child], children[1, child]
        predicted = children[2, parent]
        phase = wrap(now.heads[PHASE, parent] + predicted + mean + s.scalars[t, 1] * error)
        message = predicted + s.vectors[t, 0, slot] * error
        branch = _twin(heads, phase, message, by_phase, by_message, alive)
        if branch == len(rings):
            continue
        alive += branch == alive
        heads[WEIGHT, branch] += weight
        share, ignored = (
            weight / heads[WEIGHT, branch],
            0.95 * now.heads[IGNORED, parent] + (error == 0),
        )
        heads[PHASE, branch] += share * wrap(phase - heads[PHASE, branch])
        heads[NEWEST, branch] += share * (message - heads[NEWEST, branch])
        heads[IGNORED, branch] += share * (ignored - heads[IGNORED, branch])
        for j in range(0, order, WIDTH):
            ring = _updated(s, order, t, slot, parent, j, predicted, error)
            ring = splat(share) * ring + splat(1 - share) * load(rings, branch * order + j)
            store(rings, branch * order + j, ring)
        s.links[edge, 0], s.links[edge, 1] = parent, branch
        s.edges[edge, 0], s.edges[edge, 1], s.edges[edge, 2] = weight, error, predicted
        edge += 1

    for each in range(np.int64(s.ends[t]), edge):
        s.edges[each, 0] /= heads[WEIGHT, s.links[each, 1]]
    s.ends[t + 1] = edge
    for branch in range(alive):
        if abs(heads[NEWEST, branch]) > _ALIASED:  # the same phases, by steps a turn smaller
            for j in range(order):
                rings[branch, j] = wrap(rings[branch, j])
        for j in range(branch * order, (branch + 1) * order, WIDTH):
            store(now.rings, j, load(rings, j))
    for j in range(0, 4 * _ROOM, WIDTH):
        store(now.heads, j, load(heads, j))
    return alive


@kernel
def forward(
    state: Filter,
    s: Scratch,
    coefficients: Floats,
    drive: Floats,
    angle: Floats,
    angle_var: Floats,
    hop: int,
    slot: int,
    mean: float,
    limits: Record,
    stray: float,
) -> int:
    """Filter every sample, but move `state` on by only `hop` of them: the rest are look-ahead.

    The first sample takes ring slot `slot`. Returns the count of branches, or 0 on a breakdown.
    """
    order, alive = len(coefficients), 1
    _copy_filter(state, s.now)
    s.rings[:] = 0.0  # even with no weight, a NaN left here would spread
    while alive < len(state.rings) and state.heads[WEIGHT, alive] > 0:
        alive += 1
    for k in range(2 * order):  # read from `order − slot`, these line up with the ring
        s.turned[0, k], s.turned[1, k] = coefficients[order - 1 - k % order], k % order == 0
    for t in range(len(angle)):
        _advance_covariance(s, order, t, slot, drive[t], angle_var[t])
        if not s.now.cov[slot, slot] > 0:
            return 0
        if alive > 1 or stray or not _follow(s, order, t, slot, angle[t], mean, limits):
            count = _split(s, order, t, slot, alive, angle[t], mean, limits, stray)
            if count == 0:
                return 0
            alive = _merge(s, order, t, slot, count, mean, limits.closeness)
        slot = slot + 1 if slot + 1 < order else 0
        if t == hop - 1:
            _copy_filter(s.now, state)
    return alive


@kernel
def backward(
    s: Scratch,
    angle_var: Floats,
    slot: int,
    alive: int,
    mean: float,
    message: Floats,
    residual: Floats,
) -> float:
    """Smooth what `forward` filtered, by Bryson and Frazier's recursion on the mean innovations.

    Gives the message, and the angle less the smoothed phase, for the first `len(message)` samples.
    Returns the doubt over whole turns: the variance of the paths' innovations, summed.
    """
    order, adjoint, of_phase, doubt = s.rings.shape[1], s.rings[0], 0.0, 0.0
    later, earlier = s.children[0], s.children[1]
    adjoint[:] = 0.0
    weights = 0.0
    for branch in range(alive):
        weights += s.now.heads[WEIGHT, branch]
    later[:] = earlier[:] = 0.0
    for branch in range(alive):
        later[branch] = s.now.heads[WEIGHT, branch] / weights
    slot = (slot + len(angle_var)) % order
    for t in range(len(angle_var) - 1, -1, -1):
        slot = slot - 1 if slot else order - 1
        error = square = predicted = 0.0
        for edge in range(s.ends[t], s.ends[t + 1]):
            weight = later[s.links[edge, 1]] * s.edges[edge, 0]
            earlier[s.links[edge, 0]] += weight
            error, predicted = (
                error + weight * s.edges[edge, 1],
                predicted + weight * s.edges[edge, 2],
            )
            square += weight * s.edges[edge, 1] ** 2
        for edge in range(s.ends[t], s.ends[t + 1]):
            later[s.links[edge, 1]] = 0.0
        later, earlier = earlier, later

        through_gain = correction = splat(0.0)
        for j in range(0, order, WIDTH):
            through_gain = through_gain + load(adjoint, j) * load(s.vectors, 2 * t * order + j)
            correction = correction + load(adjoint, j) * load(s.vectors, (2 * t + 1) * order + j)
        surprise = error * s.scalars[t, 0] - total(through_gain) - s.scalars[t, 1] * of_phase
        of_phase += surprise
        if t < len(message):
            smoothed = predicted + total(correction) + s.scalars[t, 2] * of_phase
            message[t] = mean + min(max(smoothed, -math.pi), math.pi)
            residual[t] = surprise * angle_var[t]
            doubt += (square - error * error) * s.scalars[t, 1] ** 2
        into_newest = splat(of_phase + adjoint[slot])
        for j in range(0, order, WIDTH):
            kept = splat(1.0) - load(s.turned, 3 * order - slot + j)
            store(
                adjoint, j, load(adjoint, j) * kept + load(s.turned, order - slot + j) * into_newest
            )
    return max(doubt, 0.0)  # it can round below
