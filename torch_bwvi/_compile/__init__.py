"""Makes a pure function of fixed-shape tensors quicker, and knows nothing of what it computes.

``Compiler.run`` is the way in. ``recording`` turns one call into a ``program``, which
``simplify`` shortens and a tier runs: ``replay`` or ``inductor``, and on a GPU a ``graph`` of
either. ``checks`` holds a tier against the plain call, ``prices`` says when the next one would pay,
and ``tiles`` keeps the shapes few.
"""

from . import prices
from .arguments import Bundle
from .compiler import Compiler, Mode, Runner, plainly, require_mode
from .lookups import MANY_LOOKUPS, Gathering
from .recording import allow_noise, is_recording, unrecorded
from .tiles import Size, Tiles, cut

__all__ = [
    "MANY_LOOKUPS",
    "Bundle",
    "Compiler",
    "Gathering",
    "Mode",
    "Runner",
    "Size",
    "Tiles",
    "allow_noise",
    "cut",
    "is_recording",
    "plainly",
    "prices",
    "require_mode",
    "unrecorded",
]
