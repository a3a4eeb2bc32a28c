"""Refuse what cannot fit in memory, before it is allocated."""

from __future__ import annotations

import os
from pathlib import Path

import torch

from .errors import Refusal

#: Assumed where the system cannot say, as on Windows.
_ASSUMED_BYTES = 64 * 2**30


def require_memory(needed: float, device: torch.device, what: str, remedy: str) -> None:
    available = total_memory(device)
    if needed > available:
        raise Refusal(
            f"{what} would need about {needed / 2**30:,.0f} GiB of memory, and {device} has "
            f"{available / 2**30:,.0f} GiB. {remedy}."
        )


def total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return _ASSUMED_BYTES
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        return min(total, int(limit))
    return total
