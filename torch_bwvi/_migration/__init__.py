"""Opens what earlier releases pickled. Nothing else in the package knows of those.

A pickle names each class by its module. :func:`register_old_paths` makes those modules, as
:mod:`paths` lists them; :mod:`results` rebuilds the results and chains that were saved as they lay
in memory.
"""

import sys
from types import ModuleType

from .paths import OLD_PATHS


def register_old_paths() -> None:
    for path, found in OLD_PATHS.items():
        *modules, name = path.split(".")
        for depth in range(1, 1 + len(modules)):
            own = ".".join(["torch_bwvi", *modules[:depth]])
            module = sys.modules.setdefault(own, ModuleType(own))
        setattr(module, name, found)
