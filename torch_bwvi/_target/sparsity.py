"""Find which entries of a target's Hessian are not zero, from the target alone.

A product of the Hessian with the indicator of some columns is non-zero in just the rows that touch
one of them. Rows that touch nearly any few columns are the globals. For the rest, a regular pattern
is guessed from a few columns; any other is decoded from the columns' remainders modulo a few
primes, in a few times sqrt(d) products. Either way, fresh random products check the result.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._gaussian.sparse import Pattern
from .._gaussian.sparse.pattern import Indices
from . import dense_directions
from .completeness import is_complete
from .globals import hubs
from .hessian import Hessian

#: Up to this dimension every column is probed alone.
_EXHAUSTIVE = 200
#: A row is global if it touches all but one of this many random sets of columns,
_SETS = 8
#: of this size. One that touches a tenth of all columns nearly always does.
_SET_SIZE = 32
#: Up to this many, it is quicker to read the busy rows whole than to screen them again.
_FEW_GLOBALS = 40
#: With more globals than this, or a typical row with more entries, a Hessian is not sparse.
_MAX_GLOBALS, _MAX_DEGREE = 300, 200
#: Rows that touch this many sets may belong to a dense term of low rank.
_SUSPECT = 2
#: So many such terms are looked for,
_MAX_TERMS = 8
#: until this many searches have failed.
_SUM_TRIES = 3
#: Columns from which the diagonals of a regular pattern are guessed, and the most diagonals.
_SAMPLE, _MAX_DIAGONALS = 12, 24
#: The most candidate entries, and primes. Each prime leaves a third of the false candidates or
#: less.
_MAX_CANDIDATES, _MAX_PRIMES = 3e7, 8


def find_pattern(hessian: Hessian) -> Pattern | None:
    """The pattern at one point, or None if it is not sparse."""
    dim, hessian.terms = hessian.dim, []
    if dim <= _EXHAUSTIVE:
        return _with_globals(dim, *hessian.columns(np.arange(dim)))
    size = min(_SET_SIZE, dim // 64)
    labels = _random_sets(hessian, np.arange(dim), size)
    counts, failures = hessian.touching(labels, _SETS).sum(0), 0
    while failures < _SUM_TRIES and len(hessian.terms) < _MAX_TERMS:
        # The latents of a dense term are the busiest, apart from the few globals.
        least = max(_SUSPECT, np.sort(counts)[-dense_directions.MIN_COVERED] - 1)
        suspects = np.flatnonzero(counts >= least)
        if len(suspects) < dense_directions.MIN_COVERED or not hessian.is_exact:
            break
        if (
            term := dense_directions.find(hessian.read, suspects, hessian.rng, hessian.target.eps)
        ) is None:
            failures += 1
        else:
            hessian.deflate(*term)
            counts = hessian.touching(labels, _SETS).sum(0)
    pattern = _around_globals(hessian, _globals(hessian, counts >= _SETS - 1, size))
    if pattern is None or not hessian.terms:
        return pattern
    sums = np.concatenate([sums for sums, _ in hessian.terms])
    return pattern.with_sums(sums / hessian.units.cpu().numpy())


def _random_sets(hessian: Hessian, columns: Indices, size: int) -> Indices:
    labels, chosen = np.full(hessian.dim, -1), hessian.rng.permutation(columns)[: _SETS * size]
    labels[chosen] = np.arange(len(chosen)) % _SETS
    return labels


def _globals(hessian: Hessian, is_busy: np.ndarray, size: int) -> Indices:
    """Where globals are many, most sets hold one, and every row looks busy. Sets of the rows that
    do not are free of them, and smaller sets show such rows."""

    def screened(columns: Indices, size: int) -> np.ndarray:
        labels = _random_sets(hessian, columns, size)
        return hessian.touching(labels, _SETS).sum(0) >= _SETS - 1

    busy, smaller = np.flatnonzero(is_busy), size
    if len(busy) <= _FEW_GLOBALS:
        return busy
    while (~is_busy).sum() < hessian.dim / 2:
        if (smaller := smaller // 3) == 0:
            return busy
        is_busy = screened(np.arange(hessian.dim), smaller)
    found = np.flatnonzero(screened(np.flatnonzero(~is_busy), size))
    # Rows that are busy among themselves alone are a dense block, and no locals.
    dropped = hessian.rng.permutation(np.setdiff1d(busy, found))[:_SAMPLE]
    links = (~np.isin(hessian.columns(dropped)[0], found)).sum()
    return busy if links > len(dropped) * min(_MAX_DEGREE, len(busy) / 4) else found


def _around_globals(hessian: Hessian, busy: Indices) -> Pattern | None:
    dim = hessian.dim
    if len(busy) > _MAX_GLOBALS:
        return None
    known = hessian.columns(busy)
    others = np.delete(np.arange(dim), busy)
    rows, columns = hessian.columns(hessian.rng.permutation(others)[:_SAMPLE])
    local = ~np.isin(rows, busy)
    degree = np.median(np.unique(columns[local], return_counts=True)[1]) if local.any() else 0
    if degree > _MAX_DEGREE:
        return None

    offsets = np.unique(np.abs(rows - columns)[local])
    if len(offsets) <= _MAX_DIAGONALS:
        first = np.tile(others, len(offsets))
        second = first + np.repeat(offsets, len(others))
        guess = Pattern.of(dim, busy, first[second < dim], second[second < dim])
        guess = _pruned(hessian, guess)
        if is_complete(hessian, guess):
            return _merged(guess, known)
    decoded = _decode(hessian, busy, degree)
    return None if decoded is None else _merged(_pruned(hessian, decoded), known)


def _merged(pattern: Pattern, known: tuple[Indices, Indices]) -> Pattern:
    rows, columns = (
        np.concatenate(x) for x in zip((pattern.first, pattern.second), known, strict=True)
    )
    return _with_globals(pattern.dim, rows, columns)


def _with_globals(dim: int, rows: Indices, columns: Indices) -> Pattern:
    whole = Pattern.of(dim, rows[:0], rows, columns)
    return whole.with_globals(hubs(whole.degrees))


def _primes(least: int) -> Iterator[int]:
    return (n for n in itertools.count(least) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def _decode(hessian: Hessian, skipped: Indices, degree: float) -> Pattern | None:
    """Candidates by the Chinese remainder theorem from two primes, which further primes thin out.
    No entry is ever lost, and a false one only costs time."""
    dim, index = hessian.dim, np.arange(hessian.dim)
    primes = _primes(max(math.isqrt(dim) + 1, int(6 * degree)))

    def hits(prime: int) -> np.ndarray:
        labels = index % prime
        labels[skipped] = -1
        found = hessian.touching(labels, prime)
        found[:, skipped] = False
        return found

    a, b = next(primes), next(primes)
    by_a, by_b = hits(a), hits(b)
    (rows_a, left), (rows_b, right) = by_a.T.nonzero(), by_b.T.nonzero()
    counts = np.bincount(rows_b, minlength=dim)
    starts, repeats = np.cumsum(counts) - counts, counts[rows_a]
    if repeats.sum() > _MAX_CANDIDATES:
        return None
    rows, left = np.repeat(rows_a, repeats), np.repeat(left, repeats)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    columns = left + a * ((right[starts[rows] + within] - left) * pow(a, -1, b) % b)
    keep = (rows < columns) & (columns < dim)
    rows, columns = rows[keep], columns[keep]
    keep = by_a[rows % a, columns] & by_b[rows % b, columns]  # the Hessian is symmetric
    rows, columns = rows[keep], columns[keep]
    # Each entry accounts for two hits, less those that share one.
    for prime in itertools.islice(primes, _MAX_PRIMES):
        if len(rows) <= 0.55 * len(rows_a) and prime > dim**0.5 > 100:
            break
        found = hits(prime)
        keep = found[columns % prime, rows] & found[rows % prime, columns]
        rows, columns = rows[keep], columns[keep]
        if keep.mean() > 0.8 if len(keep) else True:
            break
    return Pattern.of(dim, skipped, rows, columns)


def _pruned(hessian: Hessian, pattern: Pattern) -> Pattern:
    """Without the entries that are zero."""
    if not len(pattern.first):
        return pattern
    colours, rows, columns = pattern.colouring
    keep = hessian.touching(colours, pattern.colouring.size)[colours[columns], rows]
    if keep.all():
        return pattern
    return Pattern(pattern.dim, pattern.globals_, pattern.first[keep], pattern.second[keep])
