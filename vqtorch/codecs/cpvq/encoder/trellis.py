"""Trellis-coded quantization: the Viterbi search for a block's cheapest levels.

`format/binarization.py` has the two quantizers and their state machine, and cites the paper. The
search goes through the block in scan order, and keeps one path into each state: its survivor. The
rate of a level depends on those before it, so each survivor carries its own `History`.

A path's cost is its bits plus its squared error over λ. Coefficients are in steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from vqtorch.bitstream.ranges import CERTAIN
from vqtorch.codecs.cpvq.format import binarization, context_model, probabilities
from vqtorch.codecs.cpvq.format.arithmetic import MAX_BUCKETED
from vqtorch.codecs.cpvq.format.context_model import Contexts, History
from vqtorch.codecs.cpvq.format.geometry import Block
from vqtorch.codecs.cpvq.format.probabilities import LOGIT_STEPS
from vqtorch.codecs.cpvq.format.quantization import CENTROID_BITS, sixteenths_of
from vqtorch.jit import Array, Bundle, compiled, int64

# In steps. Nothing is coded after the last coefficient above this, and only those above it are
# counted in the template.
LARGE = 1.05
LEAST_CODED_COST = 3.0  # bits: a level that is not 0 hardly ever costs less, error included
# Below these magnitudes, index 1 of Q0 (level 2) and of Q1 (level 1) is not even tried.
LEAST_FOR_Q0 = 0.75
LEAST_FOR_Q1 = 0.25

_FAST, _SLOW, _RUN = range(3)  # the fields of a `History`, as they are stored


class Trellis(Bundle):
    """Working memory. `costs` and `histories` are double-buffered, by `position & 1`."""

    contexts: Contexts
    beam: float  # bits: a survivor so far behind the cheapest is dropped
    bits_of_error: float  # 1/λ: what a squared step of error costs
    bits: Annotated[Array, "float64 [LOGIT_STEPS]"]  # of a 1, for each entry of the sigmoid
    costs: Annotated[Array, "float64 [2, states]"]  # of each survivor; infinite if there is none
    histories: Annotated[Array, "int64 [2, states, 3]"]
    # For tracing back, by a position and the state after it:
    previous_states: Annotated[Array, "int16 [n², states]"]
    abs_levels: Annotated[Array, "int16 [n², states]"]

    @classmethod
    def new(cls, contexts: Contexts, beam: float, lagrangian: float) -> "Trellis":
        states = len(contexts.tables.transitions)
        area = contexts.picture.ctu**2
        return cls(
            contexts=contexts,
            beam=beam,
            bits_of_error=1 / lagrangian,
            bits=np.log2(CERTAIN) - np.log2(contexts.tables.sigmoid),
            costs=np.zeros((2, states)),
            histories=np.zeros((2, states, len(History._fields)), np.int64),
            previous_states=np.zeros((area, states), np.int16),
            abs_levels=np.zeros((area, states), np.int16),
        )


class Path(NamedTuple):
    """A survivor, or a path that has ended the block."""

    cost: float
    length: int  # how many levels it codes; -1 if there is no such path yet
    state: int  # after them


class Tail(NamedTuple):
    """Two costs of the coefficients from some position on."""

    if_dropped: float  # if the block ends there, and they all become 0
    at_least: float  # a heuristic lower bound, for pruning


@compiled(allocates=False)
def quantize(
    trellis: Trellis, block: Block, class_index: int, residual: Array, budget: float, levels: Array
) -> float:
    """Find the cheapest levels for a `residual` in scan order, and return their cost.

    If that is not under `budget`, it returns the budget and leaves `levels` as they are. The
    contexts must have entered the block.
    """
    contexts = trellis.contexts
    search_length, tail = _whole_tail(trellis, residual)
    best = Path(budget, -1, 0)
    _start(trellis)
    context_model.clear_template(contexts, block)

    for position in range(search_length + 1):  # the last turn is for ending the block there
        leader = _cheapest_survivor(trellis, position)
        if position == len(residual):  # a full block needs no bin to end it
            best = leader if leader.cost < best.cost else best
            break
        if leader.cost + tail.at_least >= best.cost:
            break
        abs_value = abs(residual[position])
        context_model.enter_position(contexts, block, class_index, position)
        best = _advance(trellis, position, abs_value, leader.cost + trellis.beam, tail, best)
        tail = _drop_first(trellis, tail, abs_value)
        if abs_value > LARGE:
            # The template is too large for each survivor to have its own. They share an estimate.
            rounded = int64(min(abs_value + 0.5, MAX_BUCKETED))
            context_model.add_to_template(contexts, block, class_index, position, rounded)

    if best.length >= 0:
        _trace_back(trellis, best, residual, levels)
    return best.cost


@compiled(inline=True)
def _whole_tail(trellis: Trellis, residual: Array) -> tuple[int, Tail]:
    """The length up to the last LARGE coefficient, and the `Tail` from position 0."""
    search_length = 0
    if_dropped = 0.0
    at_least = 0.0
    for position in range(len(residual)):
        error = _error_cost(trellis, residual[position])
        if_dropped += error
        at_least += min(error, LEAST_CODED_COST)
        if abs(residual[position]) > LARGE:
            search_length = position + 1
    return search_length, Tail(if_dropped, at_least)


@compiled(inline=True)
def _drop_first(trellis: Trellis, tail: Tail, abs_value: float) -> Tail:
    error = _error_cost(trellis, abs_value)
    return Tail(tail.if_dropped - error, tail.at_least - min(error, LEAST_CODED_COST))


@compiled(inline=True)
def _error_cost(trellis: Trellis, error: float) -> float:
    return error * error * trellis.bits_of_error


@compiled(inline=True)
def _start(trellis: Trellis) -> None:
    """One empty path, in state 0."""
    _drop_survivors(trellis, 0)
    trellis.costs[0, 0] = 0
    _store_history(trellis, 0, 0, History(0, 0, 0))


@compiled(inline=True)
def _drop_survivors(trellis: Trellis, position: int) -> None:
    costs = trellis.costs[position & 1]
    for state in range(len(costs)):
        costs[state] = np.inf


@compiled(inline=True)
def _cheapest_survivor(trellis: Trellis, position: int) -> Path:
    costs = trellis.costs[position & 1]
    least = np.inf
    cheapest = 0
    for state in range(len(costs)):
        if costs[state] < least:
            least = costs[state]
            cheapest = state
    return Path(least, position, cheapest)


@compiled(inline=True)
def _advance(
    trellis: Trellis, position: int, abs_value: float, cutoff: float, tail: Tail, best: Path
) -> Path:
    """Take each survivor past one coefficient, or end the block before it. Returns the new best."""
    _drop_survivors(trellis, position + 1)
    for state in range(trellis.costs.shape[1]):
        cost = trellis.costs[position & 1, state]
        if cost > cutoff or cost + tail.at_least >= best.cost:
            continue
        history = _history(trellis, position, state)
        context_model.enter_history(trellis.contexts, history)
        if context_model.may_end(history):
            go_on_bits, end_bits = _level_bin_bits(trellis, binarization.END_BIN)
            if cost + end_bits + tail.if_dropped < best.cost:
                best = Path(cost + end_bits + tail.if_dropped, position, state)
            cost += go_on_bits
        _branch(trellis, position, state, abs_value, cost)
    return best


@compiled(inline=True)
def _branch(trellis: Trellis, position: int, state: int, abs_value: float, cost: float) -> None:
    """Extend one survivor by each index that is worth trying, with the bits of its bins."""
    quantizer = binarization.quantizer_of(state)
    index, last = _indices_to_try(abs_value, quantizer)
    prefix = 0
    while index <= last:
        bin_kind = binarization.prefix_bin(prefix, quantizer)
        stop_bits, go_on_bits = _level_bin_bits(trellis, bin_kind)
        while index <= last and index < binarization.first_index(prefix + 1):
            bits = stop_bits + binarization.bypass_bits(prefix)
            _extend(trellis, position, state, index, abs_value, cost + bits)
            index += 1
        cost += go_on_bits
        prefix += 1


@compiled(inline=True)
def _indices_to_try(abs_value: float, quantizer: int) -> tuple[int, int]:
    """Their first and last: the two around the coefficient, and also 0 if the lower is 1."""
    below = min(binarization.index_of(int64(abs_value), quantizer), binarization.MAX_INDEX - 1)
    first = below if below > 1 else 0
    try_above = abs_value > (LEAST_FOR_Q1 if quantizer else LEAST_FOR_Q0)
    return first, below + try_above


@compiled(inline=True)
def _extend(
    trellis: Trellis, position: int, state: int, index: int, abs_value: float, cost: float
) -> None:
    """Add the error of an index, and keep the path if it is the cheapest into its next state."""
    abs_level = binarization.magnitude_of(index, binarization.quantizer_of(state))
    decoded = sixteenths_of(trellis.contexts.picture.quantization, abs_level) / (1 << CENTROID_BITS)
    cost += _error_cost(trellis, abs_value - decoded)
    after = binarization.next_state(trellis.contexts.tables, state, index)
    if cost < trellis.costs[(position + 1) & 1, after]:
        trellis.costs[(position + 1) & 1, after] = cost
        trellis.previous_states[position, after] = state
        trellis.abs_levels[position, after] = abs_level
        history = context_model.extend_history(_history(trellis, position, state), abs_level)
        _store_history(trellis, position + 1, after, history)


@compiled(inline=True)
def _trace_back(trellis: Trellis, path: Path, residual: Array, levels: Array) -> None:
    for position in range(path.length, len(levels)):
        levels[position] = 0
    state = path.state
    for position in range(path.length - 1, -1, -1):
        abs_level = trellis.abs_levels[position, state]
        levels[position] = -abs_level if residual[position] < 0 else abs_level
        state = trellis.previous_states[position, state]


@compiled(inline=True)
def _history(trellis: Trellis, position: int, state: int) -> History:
    stored = trellis.histories[position & 1, state]
    return History(stored[_FAST], stored[_SLOW], stored[_RUN])


@compiled(inline=True)
def _store_history(trellis: Trellis, position: int, state: int, history: History) -> None:
    stored = trellis.histories[position & 1, state]
    stored[_FAST] = history.fast
    stored[_SLOW] = history.slow
    stored[_RUN] = history.run


@compiled(inline=True)
def _level_bin_bits(trellis: Trellis, bin_kind: int) -> tuple[float, float]:
    return bin_bits(trellis, probabilities.coefficient_logit(trellis.contexts, bin_kind))


@compiled(inline=True)
def bin_bits(trellis: Trellis, logit: int) -> tuple[float, float]:
    """Of a 0 and of a 1. The sigmoid is symmetric, so one table gives both."""
    entry = probabilities.sigmoid_entry(logit)
    return trellis.bits[LOGIT_STEPS - 1 - entry], trellis.bits[entry]
