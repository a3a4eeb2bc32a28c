"""Refuse what cannot fit in memory, before it is allocated."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torch

from .errors import Refusal

#: Assumed where the system cannot say, as on Windows.
_ASSUMED_BYTES = 64 * 2**30


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    available = total_memory(device)
    if needed > available:
        raise Refusal(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and this process may "
            f"use {available / 2**30:,.1f} GiB on {device}. {remedy}."
        )


@contextmanager
def refusing_memory_errors(what: str, remedy: str) -> Iterator[None]:
    """For work whose size is not known beforehand. SuperLU reports some failures to allocate as a
    RuntimeError."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        words = str(error).lower()
        if isinstance(error, RuntimeError) and "memory" not in words and "alloc" not in words:
            raise
        raise Refusal(f"{what} does not fit in memory. {remedy}.") from error


def free_memory(device: torch.device) -> int:
    """With what torch holds for reuse. Where results must repeat, other programs play no part."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        return total_memory(device)
    used, held = torch.cuda.memory_allocated(device), torch.cuda.memory_reserved(device)
    return min(torch.cuda.mem_get_info(device)[0] + held, total_memory(device)) - used


def total_memory(device: torch.device) -> int:
    """The bytes that this process may use: the least of the device's memory and of all caps."""
    if device.type == "cuda":
        share = getattr(torch.cuda, "get_per_process_memory_fraction", lambda _: 1.0)(device.index)
        return int(share * torch.cuda.get_device_properties(device).total_memory)
    if sys.platform == "win32":
        return _ASSUMED_BYTES
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_control_group_caps(Path("/")), *_resource_caps()])


@cache
def _control_group_caps(root: Path) -> list[int]:
    """The caps of a container or a batch job: on the process's own group, and on those above it."""
    caps = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):
                    caps.append(
                        int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())
                    )
    return caps


def _resource_caps() -> Iterator[int]:
    """``ulimit -v`` and ``-d``, which also count what is mapped and not in use."""
    import resource

    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = Path("/proc/self/statm").read_text().split()
                cap -= max(0, int(pages[column]) - int(pages[1])) * os.sysconf("SC_PAGE_SIZE")
            yield cap
