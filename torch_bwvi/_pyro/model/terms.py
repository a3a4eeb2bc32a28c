"""Which sites make up a model's likelihood, and which of them lie in the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch

from ..._core.errors import Refusal
from .messages import Message

#: A message, or the name of joined sites, lists this many at most.
_NAMED = 4

Rows = frozenset[tuple[str, int | None]]


class Term(NamedTuple):
    """A site that adds to the log density."""

    #: "latent", "data", "factor", or "computed" if its observed value is made of latents.
    kind: str
    rows: Rows
    #: Of its points, or of a latent's value, over all minibatches.
    shape: torch.Size


def rows_of(site: Message) -> Rows:
    """Its plates; and for one that is a loop, the turn."""
    frames = site["cond_indep_stack"]
    return frozenset((x.name, None if x.vectorized else x.counter) for x in frames)


def arrays(terms: Mapping[str, Term], names: Sequence[str] | None) -> dict[str, list[str]]:
    """For each array of log likelihoods, the sites that add up to it. The first has its shape."""
    groups = _by_default(terms) if names is None else _as_named(terms, names)
    found = [sorted(sites, key=lambda name: terms[name].kind == "factor") for sites in groups]
    own = ([x for x in sites if terms[x].kind != "factor"] or sites for sites in found)
    return {"+".join(x[:_NAMED]): sites for x, sites in zip(own, found, strict=True)}


def _by_default(terms: Mapping[str, Term]) -> list[list[str]]:
    """Each data site alone, unless factors lie in its rows."""
    data = [name for name, term in terms.items() if term.kind == "data"]
    factors = [name for name, term in terms.items() if term.kind == "factor"]
    plated = {terms[name].rows for name in data} - {Rows()}
    latents = [term for term in terms.values() if term.kind == "latent"]
    for name in (x for x in factors if terms[x].rows not in plated or _is_local(terms[x], latents)):
        raise Refusal(
            f"The factor {name!r} could be a prior or a part of the likelihood: it lies "
            "outside the data's plate, or latents lie in that too. Name the likelihood's sites, as "
            f"in log_likelihood={[*data[:_NAMED], *factors[:_NAMED]]}, and leave out any prior."
        )
    shared = {terms[name].rows for name in factors}
    joined = _by_rows(terms, [x for x in data + factors if terms[x].rows in shared])
    return [[x] for x in data if terms[x].rows not in shared] + joined


def _is_local(factor: Term, latents: Sequence[Term]) -> bool:
    """Whether some latent has an entry for each of the factor's rows, by its plates or shape."""
    sizes = set(factor.shape) - {1}
    return any(factor.rows <= x.rows or (sizes and sizes <= set(x.shape)) for x in latents)


def _as_named(terms: Mapping[str, Term], names: Sequence[str]) -> list[list[str]]:
    known = [name for name, term in terms.items() if term.kind != "latent"]
    for name in set(names).difference(known):
        raise Refusal(
            f"log_likelihood names {name!r}, which is no observed site or factor of the model. "
            f"Those are {known[:20]}."
        )
    groups = _by_rows(terms, list(dict.fromkeys(names)))
    with_data = [x for x in groups if any(terms[name].kind != "factor" for name in x)]
    for sites in [x for x in groups if x not in with_data]:
        factor = terms[sites[0]]
        alike = [x for x in with_data if terms[x[0]].shape == factor.shape]
        if len(alike) == 1:
            alike[0].extend(sites)
            groups.remove(sites)
        elif (alike and not factor.rows) or any(_sums_over(factor, terms[x[0]]) for x in with_data):
            raise Refusal(
                f"The factor {sites[0]!r} does not show to which rows it belongs. Put it in the "
                "data's plate, or in a plate of its own, with an entry for each row and no sum."
            )
    return groups


def _sums_over(factor: Term, data: Term) -> bool:
    """Whether one entry of the factor may stand for several of the data's points."""
    is_whole = factor.shape.numel() == 1 or bool(factor.rows)
    return is_whole and factor.rows <= data.rows and factor.shape.numel() < data.shape.numel()


def _by_rows(terms: Mapping[str, Term], names: Sequence[str]) -> list[list[str]]:
    """Sites in the same plates together, and each that lies in none alone."""
    groups: dict[Rows | str, list[str]] = {}
    for name in names:
        groups.setdefault(terms[name].rows or name, []).append(name)
    return list(groups.values())
