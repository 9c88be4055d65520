"""Trellis-coded quantization: a Viterbi search in which every survivor keeps its own context."""

from typing import NamedTuple

import numpy as np

from vqtorch.codecs.cpvq import contexts
from vqtorch.codecs.cpvq import features as f
from vqtorch.codecs.cpvq.contexts import Context
from vqtorch.codecs.cpvq.layout import SIDES, TOP
from vqtorch.codecs.cpvq.model import LOGITS, Tables
from vqtorch.codecs.cpvq.scoring import LAMBDA
from vqtorch.kernels.compiler import compiled

AUDIBLE = 1.05  # steps: a block ends with a coefficient above this
CHEAPEST = 3.0  # bits: what is coded hardly ever costs less, error included
_LARGEST_INDEX = 1 + (2 << f.LONGEST)


class Trellis(NamedTuple):
    """Working memory."""

    bits: np.ndarray  # of a True, for each row of the sigmoid
    costs: np.ndarray  # [2, states]: before a coefficient, and after it
    paths: np.ndarray  # [2, states, 3]: what `contexts.advance` keeps
    steps: np.ndarray  # [n², states, 2]: the state before, and the magnitude

    @classmethod
    def of(cls, tables: Tables) -> "Trellis":
        states = len(tables.transitions)
        return cls(
            16 - np.log2(tables.sigmoid),
            np.zeros((2, states)),
            np.zeros((2, states, 3), np.int64),
            np.zeros((SIDES[TOP] ** 2, states, 2), np.int16),
        )


@compiled(inline=True)
def bits_of(trellis: Trellis, odds: int) -> tuple[float, float]:
    """Of a False and of a True."""
    row = contexts.sigmoid_row(odds)
    return trellis.bits[LOGITS - 1 - row], trellis.bits[row]


@compiled(allocates=False)
def quantize(
    tables: Tables,
    level: int,
    kind: int,
    step: int,
    values: np.ndarray,
    best: float,
    beam: float,
    context: Context,
    trellis: Trellis,
    out: np.ndarray,
) -> float:
    """The least cost of `values`, in steps: their bits plus their squared error over λ.

    If that is under `best`, their multiples go to `out`; if not, it gives `best`. Survivors
    that are `beam` bits behind the leader are dropped.
    """
    book, network, states = tables.books[level], tables.coefficients, len(tables.transitions)
    length, silence, least = 0, 0.0, 0.0  # what the rest costs if it is left out, and at the least
    for place in range(len(values)):
        error = values[place] ** 2 / LAMBDA
        silence, least = silence + error, least + min(error, CHEAPEST)
        if abs(values[place]) > AUDIBLE:
            length = place + 1

    def decide(decision: int) -> tuple[float, float]:
        return bits_of(trellis, contexts.logit(network, context.hidden, decision))

    def extend(place: int, state: int, index: int, cost: float) -> None:
        magnitude, now = max(2 * index - (state & 1), 0), place & 1
        cost += (abs(values[place]) - magnitude) ** 2 / LAMBDA
        after = tables.transitions[state, index & 1]
        if cost < trellis.costs[1 - now, after]:
            trellis.costs[1 - now, after] = cost
            trellis.steps[place, after, 0], trellis.steps[place, after, 1] = state, magnitude
            old, new = trellis.paths[now, state], trellis.paths[1 - now, after]
            new[0], new[1], new[2] = contexts.advance(old[0], old[1], old[2], magnitude)

    trellis.costs[0], trellis.costs[0, 0], trellis.paths[0, 0] = np.inf, 0, 0
    end, end_state = -1, 0
    contexts.clear_near(context, level)
    for place in range(length + 1):
        costs, leader = trellis.costs[place & 1], np.inf
        for state in range(states):
            leader = min(leader, costs[state])
            if place == len(values) and costs[state] < best:
                best, end, end_state = costs[state], place, state
        if place == len(values) or leader + least >= best:
            break
        contexts.enter_place(network, book, kind, level, place, step, context)
        trellis.costs[1 - (place & 1)] = np.inf
        size = abs(values[place])

        for state in range(states):
            cost, path, odd = costs[state], trellis.paths[place & 1, state], state & 1
            if cost > leader + beam or cost + least >= best:
                continue
            contexts.enter_path(network, path[0], path[1], path[2], context)
            if path[2] <= 0:
                more, done = decide(f.END)
                if cost + done + silence < best:
                    best, end, end_state = cost + done + silence, place, state
                cost += more
            below = min(int(size + odd) >> 1, _LARGEST_INDEX - 1)
            for index in range(min(below + 1 + (size > 0.75 - 0.5 * odd), 3)):
                stop, above = decide(f.ABOVE + 2 * index + odd)
                if index >= below - (below == 1):
                    extend(place, state, index, cost + stop)
                cost += above + (index == 0)
            width = 0
            for index in range(max(below, 3), below + 2):
                while index - 2 >= 2 << width:
                    cost = cost + decide(min(f.LONGER + width, f.DECISIONS - 1))[1] + 1
                    width = width + 1
                stop, _ = decide(min(f.LONGER + width, f.DECISIONS - 1))
                extend(place, state, index, cost + stop)

        silence, least = silence - size**2 / LAMBDA, least - min(size**2 / LAMBDA, CHEAPEST)
        if size > AUDIBLE:  # the map of magnitudes is too large for each survivor to have its own
            rounded = int(min(size + 0.5, f.LOUDEST))
            contexts.spread(context, book.orders[kind, place], level, rounded)

    if end >= 0:
        out[end:] = 0
        for place in range(end - 1, -1, -1):
            taken = trellis.steps[place, end_state]
            end_state, magnitude = taken[0], taken[1]
            out[place] = -magnitude if values[place] < 0 else magnitude
    return best
