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
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import identity_transform
from torch.utils.weak import WeakIdKeyDictionary

from ..._gaussian import Dense
from .saved import ALL_NAMES, PATTERN, Form, form_among

_owners = WeakIdKeyDictionary()


class Label(constraints.Constraint):
    """The constraint of a guide's means, unless it is dense. It allows any real number, and says of
    which form the other entries are. A saved store so holds the pattern, which is no parameter.
    """

    def __init__(self, form: str, pattern: Tensor | None) -> None:
        self.form, self.pattern = form, pattern

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)


for _registry in (biject_to, transform_to):
    _registry.register(Label, lambda _: identity_transform)
torch.serialization.add_safe_globals([Label])


def uses_store() -> bool:
    return not pyro.settings.get("module_local_params")


def claim_name(guide: Any, shape: tuple[int, ...]) -> None:
    """Make sure that whatever the store holds under the guide's name is the guide's to use.

    ``shape`` is that of its means.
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
        for key in [key for part in ALL_NAMES if (key := f"{name}.{part}") in store]:
            if inherit:
                value = store._params[key].detach().clone()
                store._param_to_name.pop(store._params[key], None)
                store._params[key] = torch.nn.Parameter(value, value.is_floating_point())
                store._param_to_name[store._params[key]] = key
            else:
                _delete(key)
        break
    guide._pyro_name = name


def entries(guide: Any, parts: Iterable[str] = ALL_NAMES) -> dict[str, Tensor]:
    """The unconstrained tensors under the guide's name."""
    params = pyro.get_param_store()._params
    return {x: params[key] for x in parts if (key := f"{guide._pyro_name}.{x}") in params}


def loaded(guide: Any) -> tuple[str | None, dict[str, Tensor]]:
    """The form of what was last loaded under the guide's name, if that shows; and all entries.

    Loading removes nothing, so those of an earlier form may lie among them.
    """
    found = entries(guide)
    label = pyro.get_param_store()._constraints.get(f"{guide._pyro_name}.loc")
    if isinstance(label, Label):
        return label.form, found if label.pattern is None else {**found, PATTERN: label.pattern}
    return form_among([name for name, x in found.items() if x not in _owners]), found


def vacate(guide: Any, leaves: Iterable[Tensor]) -> None:
    """Remove the guide's entries, and forget that these leaves were its own."""
    for part in ALL_NAMES:
        _delete(f"{guide._pyro_name}.{part}")
    for leaf in leaves:
        _owners.pop(leaf, None)


def _delete(key: str) -> None:
    """Not by ``del``, which fails on a tensor that was entered under two names."""
    store = pyro.get_param_store()
    store._param_to_name.pop(store._params.pop(key, None), None)  # type: ignore[arg-type]
    store._constraints.pop(key, None)


def mark(guide: Any, leaves: Iterable[Tensor], form: Form) -> None:
    """Note whose the entries are, and of which form."""
    store, owner = pyro.get_param_store(), weakref.ref(guide)
    for leaf in leaves:
        _owners[leaf] = owner
    guide._store = store._params
    label = constraints.real if form.name == Dense.name else Label(form.name, form.saved)
    store._constraints[f"{guide._pyro_name}.loc"] = label
