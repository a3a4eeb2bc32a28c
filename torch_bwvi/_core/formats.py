"""The version of everything that users save."""

from __future__ import annotations

from typing import Any

from .errors import Refusal

#: Raise this with any change to saved keys or their meaning, and migrate the older versions.
FORMAT_VERSION = 2


def require_format(version: Any, what: str) -> None:
    if version is None:
        raise Refusal(f"This {what} has no format_version, so torch_bwvi did not save it.")
    if int(version) > FORMAT_VERSION:
        raise Refusal(
            f"This {what} has format version {int(version)}, and this torch_bwvi reads versions up "
            f"to {FORMAT_VERSION}. Upgrade torch_bwvi to load it."
        )
