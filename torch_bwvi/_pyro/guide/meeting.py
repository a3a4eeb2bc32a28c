"""When a guide meets its model outside ``fit``. :class:`Setup` says what happens then.

A guide meets it at its first call; before it is trained from a state that was loaded, moved or left
by a fit that had not begun; and while it is trained, on new data and ever more rarely on the same.
Only data that it is trained on count: those of a prediction change nothing.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdRef

from ..._core.atomic import interruptible
from ..._core.errors import Refusal, warn
from ..._core.numerics import own_autograd
from ..._core.randomness import private_rng
from ..model.density import ModelDensity
from ..model.handlers import PYRO_LOCK
from ..model.layout import Layout

#: A meeting costs as much as some tens of single draws. So new data get this many in a row,
_BURST = 8
#: and then one in this many steps, until one of them changes the form.
_STEPS_PER_MEETING = 64
#: The same data are looked at after 1, 2, 4, ... steps, since the posterior moves ever more slowly;
#: and then this often, since data may change where no argument shows it.
_LONGEST_GAP = 512


class Arguments(NamedTuple):
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def fingerprint(self) -> list[Any]:
        """Equal while the data are. A float, such as a temperature, is taken to change no
        structure."""
        leaves = tree_leaves((self.args, dict(self.kwargs)))
        return [_fingerprint(x) for x in leaves if not isinstance(x, float)]


def _fingerprint(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return WeakIdRef(leaf), None if leaf.is_inference() else leaf._version
    if isinstance(leaf, np.ndarray):
        return leaf.shape, leaf.dtype, zlib.crc32(leaf.tobytes())
    return leaf if isinstance(leaf, int | np.integer | str | range | None) else id(leaf)


def is_scheduled(step: int, layout: Layout) -> bool:
    return step & (step - 1) == 0 or step % (_LONGEST_GAP * _batches(layout)) == 0


def _batches(layout: Layout) -> int:
    """A pattern is checked on all the data, which costs this many times one batch."""
    return 1 if layout.groups else math.prod(x.size // x.batch_size for x in layout.minibatches)


class Watch:
    """What a guide has met since its state was last set from outside."""

    def __init__(self, has_met: bool) -> None:
        #: Whether the form has been held against the model, and whether that has been tried.
        self.has_met = self.has_tried = has_met
        #: The arguments and any rows of groups behind the last gradient, until they are checked.
        self.trained_on: tuple[Arguments, Tensor | None] | None = None
        self._steps, self._credit = 0, float(_BURST)
        self._data: list[Any] | None = None

    def is_due(self, arguments: Arguments, layout: Layout) -> bool:
        """Count a step on these data."""
        self._steps += 1
        self._credit = min(self._credit + 1 / (_STEPS_PER_MEETING * _batches(layout)), _BURST)
        if not self.has_met or (self._steps >= _BURST and is_scheduled(self._steps, layout)):
            return True
        return self._credit >= 1 and arguments.fingerprint() != self._data

    def note(self, arguments: Arguments, changed: bool) -> None:
        """Of a meeting that refused nothing. One that did is held again."""
        self.has_met = self.has_tried = True
        self._data = arguments.fingerprint()
        self._credit = _BURST if changed else max(self._credit - 1, 0)


def ready(guide: Any, arguments: Arguments, by_our_loss: bool = False) -> Layout:
    """Before any use: set the guide up, and bring what was loaded into the form that it asks."""
    guide._view.follow_store()
    if guide._layout is None or _meets_float64(guide, arguments):
        guide._watch = None
        try:
            _meet(guide, arguments, by_our_loss, searches=torch.is_grad_enabled())
        except TypeError as error:
            if any(arguments):
                raise
            raise Refusal(
                "The guide has not seen the model yet. Call guide.fit(...), or pass the "
                "model's arguments to this call."
            ) from error
    elif guide._watch is None and not torch.jit.is_tracing():
        with _apart():
            guide._setup().conform(guide._layout)
        guide._watch = Watch(has_met=False)
    assert guide._layout is not None
    return guide._layout


def before_our_loss(guide: Any, arguments: Arguments, by_our_loss: bool) -> None:
    """Our loss knows its data before the step, and checks a pattern on the whole model itself."""
    ready(guide, arguments, by_our_loss)
    if _is_training(guide):
        guide._view.require_no_stale_optimizer()
        _step(guide, arguments, by_our_loss, checks_pattern=False)


def before_draw(guide: Any, arguments: Arguments) -> Layout:
    """Under Pyro's losses, a call shows itself to be training only by its backward pass. So its
    data are checked at the next call."""
    ready(guide, arguments)
    if _is_training(guide):
        guide._view.require_no_stale_optimizer()
        watch = guide._watch
        assert watch is not None
        if watch.trained_on is not None:
            (trained, rows), watch.trained_on = watch.trained_on, None
            _require_same_bounds(guide, trained, rows)
            _step(guide, trained, by_our_loss=False, checks_pattern=True)
        elif not watch.has_tried and guide._setup().needs_search():
            # Early, so that an optimizer that is built after this call gets the lasting parameters.
            watch.has_tried = True
            with suppress(Exception):  # if these data are for training, it is raised again
                interruptible(_meet)(guide, arguments, by_our_loss=False, searches=True)
    assert guide._layout is not None
    return guide._layout


def after_draw(guide: Any, latent: Tensor, arguments: Arguments, rows: Tensor | None) -> None:
    if latent.requires_grad and _is_training(guide):
        watch = guide._watch
        latent.register_hook(lambda _: setattr(watch, "trained_on", (arguments, rows)))


def _is_training(guide: Any) -> bool:
    return torch.is_grad_enabled() and not torch.jit.is_tracing() and guide._model.value is not None


def _step(guide: Any, arguments: Arguments, by_our_loss: bool, checks_pattern: bool) -> None:
    watch, layout = guide._watch, guide._layout
    assert watch is not None and layout is not None
    searches = (checks_pattern and guide._view.kind.has_pattern) or not watch.has_met
    searches = searches and guide._setup().needs_search()
    if (searches or layout.groups or layout.bounds) and watch.is_due(arguments, layout):
        try:
            _meet(guide, arguments, by_our_loss, searches)
        except TypeError as error:
            watch.note(arguments, changed=False)
            warn(
                "The guide cannot check its form against the model, which fails on the guide's "
                f"arguments: {error}. Call the guide with the model's own arguments."
            )


def _meet(guide: Any, arguments: Arguments, by_our_loss: bool, searches: bool) -> None:
    watch = guide._watch
    with _apart():
        changed = guide._setup().meet(guide._call(*arguments), by_our_loss, searches)
    watch = watch or guide._watch or Watch(has_met=False)
    if searches or watch.has_met or not guide._setup().needs_search():
        watch.note(arguments, changed)
    guide._watch = watch


def _meets_float64(guide: Any, arguments: Arguments) -> bool:
    """Whether a narrower guide is called with float64 data, for the first time."""
    assert guide._layout is not None
    if guide._tried_float64 or guide._layout.start.dtype == torch.float64:
        return False
    given = (*arguments.args, *arguments.kwargs.values())
    guide._tried_float64 = any(getattr(x, "dtype", None) is torch.float64 for x in given)
    return guide._tried_float64 and guide._model.value is not None


def _require_same_bounds(guide: Any, arguments: Arguments, rows: Tensor | None) -> None:
    """Each batch of groups may be the first to show other bounds. A run of the model refuses it."""
    layout = guide._layout
    assert layout is not None
    if rows is not None and layout.groups is not None and layout.has_bounded_groups:
        density = ModelDensity(guide._call(*arguments), layout, {layout.groups.plate: rows})
        with _apart(), torch.no_grad(), private_rng(layout.start.device), density.evaluating():
            density.run(layout.start, latents_only=True)


@contextmanager
def _apart() -> Iterator[None]:
    """Hidden from the handlers of whatever call this happens in."""
    with PYRO_LOCK, own_autograd(), poutine.block():
        yield
