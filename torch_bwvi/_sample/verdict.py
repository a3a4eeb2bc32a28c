"""A run's message: whether its draws can be reported, and if not, why and what to do."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._core.moments import nan_remark
from .draws import Draws
from .faults import Fault
from .monitor import MAX_R_HAT, ROUGH_R_HAT, Worst

#: An R-hat above this, in a run that was cut short, is worth a word about its causes.
_FAR_APART = 1.3


def partly_nan(draws: Draws) -> list[str]:
    """A sentence on each site that is NaN in some draws."""
    names = [name for name, x in draws.moments.items() if x.sums.isnan().any()]
    found = (nan_remark(x, (y.flatten(0, 1) for y in draws.sites.blocks(x))) for x in names)
    return list(filter(None, found))


def explain(reason: str, worst: Worst, fault: Fault, min_ess: int, lacks: Sequence[str]) -> str:
    """``reason`` is why the run ended. ``lacks`` is what one that was cut short still needs, apart
    from better figures."""
    sizes = f"The least effective sample size is {int(worst.ess):,}, for {worst.ess_entry}"
    figures = f"{sizes}, and the largest R-hat {worst.r_hat:.3f}, for {worst.r_hat_entry}."
    figures = figures if worst.ess else f"Site {worst.ess_entry} has too few draws to judge."
    others = [f"an R-hat below {MAX_R_HAT}"] * (not worst.agrees) + [*lacks]
    wanting = [f"an effective sample size of {min_ess:,}"] * (worst.ess < min_ess) + others
    if wanting and reason in ("interrupted", "max_seconds"):
        figures += f" The run still lacks {', and '.join(wanting)}."
    if reason == "converged":
        return f"Converged. {figures}"
    apart = "If the posterior is curved or has several modes, run mcmc from a mixture's fit."
    causes, remedy = {
        "interrupted": ("the run was interrupted", "Call chains.extend() to go on."),
        "max_seconds": (
            "the run reached max_seconds",
            f"Call chains.extend() to go on{', or lower min_ess' * (not others and not fault)}.",
        ),
        "runaway": ("the posterior may be improper", ""),
        "modes": ("", ""),
        "fault": ("no move mended that", ""),
        "slow": (
            "they disagree" if worst.r_hat > ROUGH_R_HAT else "they mix too slowly",
            f"{apart} Otherwise call chains.extend with max_seconds, which lets the run go on.",
        ),
    }[reason]
    if reason == "max_seconds" and _FAR_APART < worst.r_hat < math.inf:
        remedy += f" {apart}"
    if fault:
        causes = " and ".join(filter(None, [fault.trouble + "," * bool(causes), causes]))
        remedy = f"{fault.remedy} {remedy}".strip()
    return f"The chains have not converged: {causes}. {figures} {remedy}"
