"""Which tier runs each call, and when a function moves up or down."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._core.atomic import interruptible
from .._core.errors import Refusal, first_line
from .._core.limits import check_time, seconds_left
from . import prices
from .arguments import flatten, rebuild
from .checks import reproduces
from .graph import Captured, gpu_of
from .inductor import Inductor, has_compiler
from .program import Program, present
from .recording import Recorder, is_recording
from .replay import Replay, Workspace
from .simplify import simplified

#: A new tier is held against the plain call at once, on other inputs than were recorded. The gaps
#: between later checks grow by this factor, from the first to the last of these lengths.
_GROWTH, _FIRST_GAP, _LAST_GAP = 4, 32, 4096
#: A function is recorded at most this often, where its data change or its path was unusual.
_MAX_RECORDINGS = 4
#: A program is given up once the plain call has had to stand in this often, and for this share.
_MAX_MISSES, _MISSED_SHARE = 4, 0.25
#: When told to compile, it takes every function to have this many calls ahead.
_MOST_CALLS = 1e9
#: Inductor must promise to save this many times its price, since both are guesses.
_MARGIN = 1.5

#: The tiers, from the lowest.
_NAMES = (
    "plain calls",
    "a replay",
    "CUDA graphs",
    "code compiled by Inductor",
    "CUDA graphs of code compiled by Inductor",
)
_NO_COMPILER = "Not compiled, since no C++ compiler was found"

T = TypeVar("T")
Mode = bool | Literal["auto"]
Tier = Callable[[Sequence[Tensor]], list[Tensor]]

_is_checking: ContextVar[bool] = ContextVar("checking", default=False)


class Runner(Protocol):
    def __call__(self, function: Callable[..., T], /, *args: Any) -> T: ...


def plainly(function: Callable[..., T], *args: Any) -> T:
    return function(*args)


def require_mode(value: object) -> None:
    if not (isinstance(value, bool) or (isinstance(value, str) and value == "auto")):
        raise Refusal(f'compile must be "auto", True or False, but got {value!r}.')


@dataclass
class _Entry:
    """One function, on arguments of one signature."""

    calls: int = 0
    recordings: int = 0
    misses: int = 0
    program: Program | None = None
    results: Hashable = None  # their signature
    eps: float = 0.0
    fusion: prices.Fusion = prices.Fusion(0.0, 0.0)
    may_fuse: bool = True
    #: The last is in use. None is the plain call.
    tiers: list[Tier] = field(default_factory=list)
    passed: int = 0
    next_check: int = 0
    #: The calls before the last forecast, and all that are then expected.
    forecast: tuple[int, float] = (0, 0.0)


class Compiler:
    """Runs functions for one job, in one thread. Its choices follow from counts of their calls, and
    not from the clock or a cache, so that a seed gives the same run. Only a time limit that is too
    near also keeps it from compiling.

    Args:
        mode: With "auto", a function moves up when its remaining calls would repay that. True
            takes it to Inductor at its second call, and False keeps the plain call.
    """

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        #: The highest tier that has passed a check, and what stood in the way of a higher one.
        self.tier, self.obstacle = _NAMES[0], ""
        #: By function, why it is not replayed.
        self.refusals: dict[Hashable, str] = {}
        #: How often a tier has failed a check after its results were used.
        self.lapses = 0
        self._entries: dict[Hashable, _Entry] = {}
        self._memory, self._has_started = Workspace(), False
        self._bar: tqdm[Any] | None = None

    def may_record(self, function: Hashable) -> bool:
        """False also inside another function that is being recorded or checked."""
        is_nested = is_recording() or _is_checking.get()
        return self.mode is not False and not is_nested and function not in self.refusals

    def run(self, function: Callable[..., T], *args: Any, repaid_after: float = 0) -> T:
        """``function(*args)``, detached. It must be pure: its results follow from the tensors in
        its arguments, from parameters, and from constants. Its other arguments must be hashable.

        Args:
            repaid_after: It is recorded once so many more calls are expected.
        """
        if not self.may_record(function):
            return function(*args)
        inputs: list[Tensor] = []
        signature = flatten(args, inputs)
        if (entry := self._entries.get((function, signature))) is None:
            entry = self._entries[function, signature] = _Entry()
        entry.calls += 1
        if entry.program is not None and entry.program.is_stale():
            entry.program, entry.tiers = None, []
        if entry.program is None:
            left = _MOST_CALLS if self.mode is True else max(_left(entry), entry.calls)
            if left < repaid_after:
                return function(*args)
            return self._record(entry, function, signature, inputs)
        check_time()
        inputs = [x if _is_plain(x) else _copy(x) for x in inputs]
        if entry.may_fuse and self._should_fuse(entry):
            self._fuse(entry, inputs)
        try:
            found = entry.tiers[-1](inputs)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # the plain call raises it again, if it is the function's own
            expected = function(*args)
            entry.misses += 1
            if entry.misses > max(_MAX_MISSES, _MISSED_SHARE * entry.calls):
                self._step_down(entry, function, _why_missed(error))
            return expected
        if entry.calls >= entry.next_check:
            return self._checked(entry, function, signature, inputs, found)
        return rebuild(entry.results, iter(found))

    def expect(self, ratio: float) -> None:
        """The work that is left is ``ratio`` times that since this was last called. Until it
        is, a function is taken to have as many calls ahead of it as behind."""
        for entry in self._entries.values():
            entry.forecast = entry.calls, entry.calls + ratio * (entry.calls - entry.forecast[0])

    def doubt(self) -> None:
        """Check each function's next call, since other code has run and may have changed it."""
        for entry in self._entries.values():
            entry.next_check = 0

    def release(self) -> None:
        """Give back the memory of all recordings."""
        self._entries, self._memory = {}, Workspace()

    @property
    def advice(self) -> str:
        """What a C++ compiler would have gained, in a sentence after a space; or nothing."""
        gains = [x.calls * x.fusion.saving - x.fusion.compiling for x in self._entries.values()]
        seconds = sum(max(gain, 0) for gain in gains) - prices.START
        if self.obstacle != _NO_COMPILER or seconds < 1:
            return ""
        return f" With a C++ compiler, such as g++, it would take some {seconds:,.0f} s less."

    def report_to(self, bar: tqdm[Any]) -> None:
        """Have this progress bar say when it waits for Inductor."""
        self._bar = bar

    def _record(
        self, entry: _Entry, function: Callable[..., T], signature: Hashable, inputs: list[Tensor]
    ) -> T:
        entry.recordings += 1
        copies, outputs = [_copy(x) for x in inputs], list[Tensor]()
        recorder = Recorder(copies)
        try:
            found = interruptible(recorder.run)(lambda: function(*rebuild(signature, iter(copies))))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            found = function(*rebuild(signature, iter(inputs)))  # which raises what is its own
            self.refusals[function] = f"recording it fails with {first_line(error)}"
            return found
        entry.results = flatten(found, outputs)
        if recorder.obstacle or recorder.is_unusual:
            # Other inputs may go another way.
            may_differ = recorder.has_branched or recorder.is_unusual
            if not may_differ or entry.recordings >= _MAX_RECORDINGS:
                self.refusals[function] = recorder.obstacle or "its operations often fail"
        elif entry.recordings > _MAX_RECORDINGS:
            self.refusals[function] = "its data keep changing"
        else:
            try:
                program = simplified(recorder.program(outputs))
                _step_up(entry, Replay(program, self._memory, copies))
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # of an operator with unusual habits
                self.refusals[function] = f"that fails with {first_line(error)}"
            else:
                entry.program, entry.fusion = program, prices.Fusion.of(program)
                entry.eps = _coarsest(program)
                self._capture(entry, copies)
        # Copies, since a result that is a constant must stay what it is.
        return rebuild(entry.results, (x.detach().clone() for x in outputs))

    def _capture(self, entry: _Entry, inputs: list[Tensor]) -> None:
        assert entry.program is not None
        if (gpu := gpu_of(entry.program)) is not None:
            try:
                given = entry.tiers[-1], inputs, gpu, self._memory.graphs
                _step_up(entry, interruptible(Captured)(*given))  # type: ignore[arg-type]
            except Exception as error:
                self.obstacle = f"Not captured, since that failed with {first_line(error)}"

    def _should_fuse(self, entry: _Entry) -> bool:
        price = _MARGIN * (entry.fusion.compiling + prices.START * (not self._has_started))
        is_worth_it = entry.passed > 0 and _left(entry) * entry.fusion.saving > price
        return (is_worth_it or self.mode is True) and price < seconds_left()

    def _fuse(self, entry: _Entry, inputs: list[Tensor]) -> None:
        assert entry.program is not None
        entry.may_fuse, on_cpu = False, all(x.is_cpu for x in inputs)
        if not (on_cpu or self.mode is True):  # the prices are a CPU's
            return
        if on_cpu and not has_compiler():
            self.obstacle = _NO_COMPILER
            return
        try:
            with _saying("compiling", self._bar):
                _step_up(entry, interruptible(Inductor)(entry.program, inputs))
        except Exception as error:
            self.obstacle = f"Not compiled, since Inductor failed with {first_line(error)}"
        else:
            self._capture(entry, inputs)
        self._has_started = True

    def _checked(
        self,
        entry: _Entry,
        function: Callable[..., T],
        signature: Hashable,
        inputs: list[Tensor],
        found: list[Tensor],
    ) -> T:
        def plain(tensors: Sequence[Tensor]) -> tuple[Hashable, list[Tensor]]:
            token, outputs = _is_checking.set(True), list[Tensor]()
            try:
                return flatten(function(*rebuild(signature, iter(tensors))), outputs), outputs
            finally:
                _is_checking.reset(token)

        results, expected = plain(inputs)
        if results != entry.results or not reproduces(
            found, expected, lambda x: plain(x)[1], inputs, entry.eps
        ):
            if entry.passed:  # what has changed under this function may have under the others
                self.lapses += 1
                self.doubt()
            self._step_down(entry, function, "its results differed from the plain call's")
            return rebuild(results, iter(expected))
        entry.passed += 1
        entry.next_check = entry.calls + min(max(_GROWTH * entry.calls, _FIRST_GAP), _LAST_GAP)
        self.tier = max(self.tier, _name(entry.tiers[-1]), key=_NAMES.index)
        return rebuild(results, iter(found))

    def _step_down(self, entry: _Entry, function: Hashable, reason: str) -> None:
        kind = "A CUDA graph" if isinstance(entry.tiers.pop(), Captured) else "Inductor's code"
        entry.passed = entry.next_check = entry.misses = 0
        if entry.tiers:
            self.obstacle = f"{kind} was given up, since {reason}"
        else:
            entry.program, self.refusals[function] = None, reason


@contextmanager
def _saying(text: str, bar: tqdm[Any] | None) -> Iterator[None]:
    if bar is None or bar.disable:
        yield
        return
    before = bar.postfix or ""
    bar.set_postfix_str(text)
    yield
    bar.set_postfix_str(before)


def _step_up(entry: _Entry, tier: Tier) -> None:
    entry.tiers.append(tier)
    entry.passed = entry.next_check = entry.misses = 0


def _name(tier: Tier) -> str:
    inner = tier.tier if isinstance(tier, Captured) else tier
    return _NAMES[1 + (inner is not tier) + 2 * isinstance(inner, Inductor)]


def _left(entry: _Entry) -> float:
    return entry.forecast[1] - entry.calls if entry.forecast[0] else entry.calls


def _is_plain(x: Tensor) -> bool:
    return x.is_contiguous() and not (x.storage_offset() or x.requires_grad)


def _copy(x: Tensor) -> Tensor:
    return x.detach().clone(memory_format=torch.contiguous_format)


def _coarsest(program: Program) -> float:
    dtypes = {view.dtype for call in program.calls for view in present(call.results)}
    return max((torch.finfo(x).eps for x in dtypes if x.is_floating_point), default=0.0)


def _why_missed(error: Exception) -> str:
    return f"it often failed with {first_line(error)}" if str(error) else "its branches vary"
