"""Write api.md from the package's docstrings."""

import inspect
import re
from pathlib import Path

import torch_bwvi as bw
from torch_bwvi import plots

INTRODUCTION = """# API

`python docs/make_api.py` writes this page from the docstrings, whose examples run in the tests.
They assume the usual imports, `import torch_bwvi as bw`, and this model:

```pycon
>>> def model(y):
...     mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
...     with pyro.plate("data", len(y)):
...         pyro.sample("y", dist.Normal(mu, 1.0), obs=y)
>>> y = torch.tensor([1.0, 2.0, 3.0])
```
"""


def markdown(thing):
    blocks = []
    for block in inspect.cleandoc(thing.__doc__).split("\n\n"):
        block = re.sub(r"(?::\w+:)?``?([^`]+)``?", r"`\1`", block)
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif re.match(r"(Args|Attributes|Warns):\n", block):
            block = re.sub(r"\n {4}([*\w]+):", r"\n- `\1`:", block).replace("\n" + " " * 8, "\n  ")
            block = block.replace("\n", "\n\n", 1)
        blocks.append(block.replace("::", ":"))
    return "\n\n".join(blocks)


def signature(thing):
    if isinstance(thing, property) or thing in (
        bw.ConvergenceWarning,
        bw.Diagnostics,
        bw.FitResult,
    ):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def entry(name, thing, level):
    call = f"`{name}{signature(thing)}`\n\n" if signature(thing) else ""
    return f"{'#' * level} {name}\n\n{call}{markdown(thing)}\n"


def members(cls):
    """Documented public methods and properties that this package defines."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("torch_bwvi"):
            found.update(vars(base))
    return {
        name: member
        for name, member in found.items()
        if name[0] != "_" and isinstance(member, property | type(render)) and member.__doc__
    }


def render():
    sections = [INTRODUCTION]
    for module in (bw, bw.optim, bw.methods, bw.quadrature, bw.geometry, plots):
        sections.append(f"## {module.__name__}\n\n{markdown(module)}\n")
        for name in module.__all__:
            thing = getattr(module, name)
            if not inspect.ismodule(thing):
                sections.append(entry(name, thing, 3))
                for key, member in members(thing).items() if inspect.isclass(thing) else ():
                    sections.append(entry(f"{name}.{key}", member, 4))
    return "\n".join(sections)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), "utf-8")
