"""Keep guides from sharing parameters by accident through Pyro's global store.

Pyro names parameters after the guide's class, so a second guide would train the first one's
tensors. Here it takes a numbered name instead. Entries that were loaded, or whose guide is gone,
are adopted as Pyro's own guides adopt them.
"""

from __future__ import annotations

import itertools
import weakref
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_owners = WeakIdKeyDictionary()


def uses_store() -> bool:
    return not pyro.settings.get("module_local_params")


def claim_name(guide: Any, shapes: dict[str, tuple[int, ...]]) -> None:
    """Make sure that whatever the store holds under the guide's name is the guide's to use."""
    if not uses_store():
        return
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
        inherit = own is None and entry.shape == shapes["loc"]
        for key in (f"{name}.{part}" for part in shapes if f"{name}.{part}" in store):
            _replace(key, store._params[key] if inherit else None)
        break
    guide._pyro_name = name


def mark_owner(guide: Any, loc: Tensor) -> None:
    _owners[loc] = weakref.ref(guide)
    guide._store = pyro.get_param_store()._params


def _replace(key: str, inherited: Tensor | None) -> None:
    store = pyro.get_param_store()
    constraint = store._constraints[key]
    del store[key]
    if inherited is not None:
        twin = torch.nn.Parameter(inherited.detach().clone())
        store.set_state({"params": {key: twin}, "constraints": {key: constraint}})
