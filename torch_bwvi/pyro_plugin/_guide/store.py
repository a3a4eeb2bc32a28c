"""A guide's entries in Pyro's global store, which guides must not share by accident.

Pyro names parameters after the guide's class, so a second guide would train the first one's
tensors. Here it takes a numbered name instead. Entries that were loaded, or whose guide is gone,
are adopted as Pyro's own guides adopt them.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterable
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

_owners = WeakIdKeyDictionary()


def uses_store() -> bool:
    return not pyro.settings.get("module_local_params")


def claim_name(guide: Any, parts: Iterable[str], shape: tuple[int, ...]) -> None:
    """Make sure that whatever the store holds under the guide's name is the guide's to use.

    ``parts`` are all names that a guide may have there, and ``shape`` is that of its means.
    """
    store = pyro.get_param_store()
    own = guide._parameters.get("loc_unconstrained")
    stem = guide._pyro_name.partition("#")[0]
    for name in itertools.chain([guide._pyro_name], (f"{stem}#{n}" for n in itertools.count(2))):
        entry = store._params.get(f"{name}.loc")
        if entry is None or entry is own:
            break
        if entry not in _owners:
            break  # loaded by the user
        owner = _owners[entry]()
        # A store that was cleared and refilled from get_state() has been loaded too.
        if (
            owner is not None
            and owner is not guide
            and (own is not None or owner._store is store._params)
        ):
            continue
        inherit = own is None and entry.shape == shape
        for key in (f"{name}.{part}" for part in parts if f"{name}.{part}" in store):
            inherited, constraint = store._params[key].detach().clone(), store._constraints[key]
            del store[key]
            if inherit:
                twin = torch.nn.Parameter(inherited, inherited.is_floating_point())
                store.set_state({"params": {key: twin}, "constraints": {key: constraint}})
        break
    guide._pyro_name = name


def entries(guide: Any, parts: Iterable[str]) -> dict[str, Tensor]:
    """The unconstrained tensors under the guide's name."""
    params = pyro.get_param_store()._params
    return {x: params[key] for x in parts if (key := f"{guide._pyro_name}.{x}") in params}


def remove(guide: Any, parts: Iterable[str]) -> None:
    for part in entries(guide, parts):
        del pyro.get_param_store()[f"{guide._pyro_name}.{part}"]


def put_integers(guide: Any, part: str, value: Tensor) -> None:
    """Enter a tensor that takes no gradient, so that a saved store holds it too."""
    key, store = f"{guide._pyro_name}.{part}", pyro.get_param_store()
    if store._params.get(key) is not value:
        remove(guide, [part])
        store.set_state({"params": {key: value}, "constraints": {key: constraints.real}})


def mark_owner(guide: Any, loc: Tensor) -> None:
    _owners[loc] = weakref.ref(guide)
    guide._store = pyro.get_param_store()._params
