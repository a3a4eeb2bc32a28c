"""How many chains a run takes, and how many of their draws it must keep."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from .._core.memory import free_memory
from .._target.costs import Costs
from .._target.target import Target
from .monitor import MAX_R_HAT

#: Bounds on the number of chains, where it is left open. The last is an accelerator's.
_FEWEST_CHAINS, _MOST_CHAINS, _MOST_ACCELERATED = 4, 256, 2**14
#: Nor are there so many that each would need fewer effective draws than this for ``min_ess``. More
#: would only dilute one that disagrees.
_ESS_A_CHAIN = 30
#: An accelerator runs hundreds for the price of four, which shortens the run that R-hat needs. So
#: it may take ``_MOST_CHAINS``, or one for each this many effective draws, and takes the most that
#: add no more than this many times the least work. Setting a run up takes about as long.
_ACCELERATED_ESS, _SPARE_WORK = 4, 1.5
#: There the sites of all chains have at most this many entries, and one for each this many bytes
#: that are free: a run keeps hundreds of iterations, and sorts them.
_ACCELERATED_ENTRIES, _BYTES_AN_ENTRY = 2**21, 2**13
#: On a CPU, a run that takes on more chains keeps their latents within this many, for its memory's
#: sake.
_MOST_ENTRIES = 2**14
#: Iterations of a typical warm-up, and for an effective draw.
_WARM_UP, _ITERATIONS_A_DRAW = 50, 3
#: The diagnostics cost this many passes over the latents, for each gradient.
_DIAGNOSTIC_PASSES = 15
#: Thinning leaves this many draws for each effective one, since the least of many estimates of an
#: effective size is well below the truth.
_KEPT_A_DRAW = 2


def choices(target: Target, point: Tensor) -> Sequence[int]:
    """The numbers of chains that suit the target's device."""
    if target.like.is_cpu:
        return range(_FEWEST_CHAINS, _MOST_CHAINS + 1)
    entries = min(free_memory(target.like.device) // _BYTES_AN_ENTRY, _ACCELERATED_ENTRIES)
    most = min(target.common(entries) // target.site_entries(point), _MOST_ACCELERATED)
    return [_FEWEST_CHAINS << i for i in range(max((most // _FEWEST_CHAINS).bit_length(), 1))]


def best_count(choices: Sequence[int], costs: Costs, min_ess: int, draws: int, dim: int) -> int:
    """More chains share the fixed cost of each call, but each must be warmed up, and be long
    enough for R-hat. So many ``draws`` are asked for in any case."""
    min_ess = max(min_ess, draws // _ITERATIONS_A_DRAW)

    def work(count: int) -> float:
        length = _ITERATIONS_A_DRAW * draws_a_chain(count, min_ess, dim)
        return (_WARM_UP + length) * step_cost(costs, count, dim)

    if costs.speed == 1:
        most = max(min_ess // _ESS_A_CHAIN, _FEWEST_CHAINS)
        return min((n for n in choices if n <= most), key=work)
    counts = [n for n in choices if n <= max(min_ess // _ACCELERATED_ESS, _MOST_CHAINS)]
    least = min(map(work, counts))
    return max(n for n in counts if work(n) <= (1 + _SPARE_WORK) * least)


def step_cost(costs: Costs, count: int, dim: int) -> float:
    """Of a gradient of so many chains, with its share of the diagnostics."""
    return costs.call(count) + _DIAGNOSTIC_PASSES * dim * count


def most_chains(choices: Sequence[int], costs: Costs, dim: int) -> int:
    """That a run may take on."""
    return min(max(choices, default=0), int(_MOST_ENTRIES * costs.speed) // dim)


def draws_a_chain(count: int, min_ess: int, dim: int) -> float:
    """The effective draws that each chain must make."""
    return max(min_ess / count, _length_for_r_hat(count, dim, _ITERATIONS_A_DRAW))


def count_for(choices: Sequence[int], draws: float, costs: Costs, count: int, dim: int) -> int:
    """For so many effective draws, from chains that are warm. It is ``count`` unless more chains
    would save half the work."""

    def work(count: int) -> float:
        each = step_cost(costs, count, dim)
        return 1.5 * draws_a_chain(count, 0, dim) * each + draws / count * each

    most = most_chains(choices, costs, dim)
    counts = [n for n in choices if count < n <= most]
    best = min(counts, key=work, default=count)
    return best if 2 * work(best) < work(count) else count


def fewest_kept(count: int, min_ess: int, draws: int, dim: int) -> int:
    """Iterations that thinning must leave. They are then all but independent."""
    for_r_hat = _length_for_r_hat(count, dim, 1)
    return math.ceil(max(_KEPT_A_DRAW * min_ess / count, draws / count, for_r_hat))


def _length_for_r_hat(count: int, dim: int, iterations_a_draw: float) -> float:
    """The effective draws of each chain at which the worst R-hat of ``dim`` entries passes.

    Chains that mix perfectly have an R-hat of 1 + (x - 1 / iterations_a_draw) / those, where x is a
    chi-square over its degrees of freedom. Its largest is by Wilson and Hilferty's cube root.
    """
    variance = 2 / (9 * (2 * count - 1))
    largest = (1 - variance + math.sqrt(2 * math.log(2 * dim) * variance)) ** 3
    return (largest - 1 / iterations_a_draw) / (MAX_R_HAT - 1)
