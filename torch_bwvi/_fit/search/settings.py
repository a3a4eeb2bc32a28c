"""The search's tuning constants. Heights and ELBOs are in nats."""

from __future__ import annotations

from typing import NamedTuple


class _StartsSettings(NamedTuple):
    #: One start in this many is a draw from the fit, widened by up to the second number.
    one_wide_in: int = 5
    widest: float = 100.0
    #: A logarithm or a logit stays within this of the prior's draws and the fit.
    margin: float = 2.0
    #: A large model's starts are spread over this many draws from the prior.
    fewest_drawn: int = 31
    #: It tries up to this many mirror images of its fit, by their values alone.
    reflections: int = 15
    #: Screened starts are picked from this many times as many, for the work of four steps.
    screened: int = 32
    #: A start that is made from a mode has about this many latents drawn anew.
    redrawn: float = 1.5
    #: One with two latents swapped is kept if it lies less than this below the best mode, and this
    #: much higher than the modes predict.
    swapped_depth: float = 20.0
    swapped_excess: float = 3.0
    #: It is near its peak, which may be a spike. So its first step is this short.
    swapped_step: float = 0.002


class _ClimbsSettings(NamedTuple):
    #: A climb takes this many steps, which bring it well within a standard deviation of a peak.
    steps: int = 40
    #: A first step covers two fifths of the way to the fit, and so leaps over no mirror image.
    first_step: float = 0.5
    #: Later climbs begin with down to this share of it, to stay near their starts.
    shortest: float = 0.02
    #: A step grows by this while the slope keeps its sign, up to two thirds of the way.
    growth: float = 1.25
    longest: float = 1.1
    #: Latents are whitened together if their correlation is above this.
    linked: float = 0.3
    #: Where a line between two points is read, as shares of the way.
    line: tuple[float, ...] = (0.15, 0.5, 0.8)
    #: A valley on it is this deep, beyond so many rounding errors. Chains cross a shallower one.
    valley: float = 0.3
    rounding: float = 30.0
    #: A point this much higher than a Gaussian's mean shows that it lies on a saddle or a shoulder.
    higher: float = 2.0
    #: That grows by this for each latent, which any skew may give.
    higher_each: float = 0.1


class _ScoutsSettings(NamedTuple):
    #: They are looked at after every so many steps, which cover a ten-thousandfold distance,
    steps: int = 10
    #: up to this often,
    looks: int = 10
    #: until most gain less than this in half of those steps. Fits then follow in any case.
    resting: float = 0.1
    #: One is dropped if this many times that gain would leave it below the fit by more than this,
    #: and this for each latent.
    foresight: float = 4.0
    depth: float = 20.0
    depth_each: float = 0.25
    #: Unless the fit is sparse, that waits for so many looks, and spares one at rest. It is on a
    #: lesser peak, which shows that there may be greater ones.
    patience: int = 3
    #: If more than this share is dropped so, climbs are too slow to tell, as in a network,
    lost: float = 0.25
    #: and the highest so many get a fit.
    followed: int = 3
    #: So do they if a narrowed copy of the fit comes within this of its ELBO there.
    heavy: float = 4.0


class _BasinsSettings(NamedTuple):
    #: A fit starts this much narrower than suits its point, which it makes up in one step.
    narrowing: float = 0.5
    #: Rough fits in one batch, between these numbers as the work allows,
    at_once: tuple[int, int] = (3, 32)
    #: and the most batches for one set of climbs.
    batches: int = 4
    #: Ends within this of each other count as of one height.
    one_height: float = 0.25
    #: Steps of a rough fit, which most need under half of, and of a full one.
    rough_steps: int = 30
    full_steps: int = 150
    #: One is ended if this many times its last round's gain would not give it any mass.
    foresight: float = 3.0
    #: A rough ELBO may miss a mode's log mass by this.
    slack: float = 2.0
    #: A basin is an artefact if float32 rounds its density by this, and so many times the usual.
    rounding: float = 0.1
    roundings: float = 30.0
    #: Gaussians lie on different modes from this distance on, which is three standard deviations,
    distinct: float = 1.0
    #: and this much more for the root of the dimension, as a fit's own error grows.
    distinct_per_root: float = 0.1


class _RidgesSettings(NamedTuple):
    #: A profile is read at this many points, of which the ends are two,
    points: int = 9
    #: by climbs whose first step is so short that they stay near their place on the ridge.
    first_step: float = 0.05
    #: It may dip by this, which chains cross freely.
    dip: float = 1.0
    #: And no two neighbours may be further apart than this share of the whole way.
    gap: float = 0.5


class _RelabellingSettings(NamedTuple):
    #: Means and scales are read from this many draws, which is to a tenth of a standard deviation.
    draws: int = 100
    #: Values within this many standard deviations are alike. A rough fit is off by up to one.
    alike: float = 1.5
    #: The density must agree at this many points, so that no coincidence passes,
    points: int = 4
    #: to within this many rounding errors.
    rounding: float = 30.0


class _SharesSettings(NamedTuple):
    #: They come from this many mirrored pairs of draws of each mode, which leave errors of 1%,
    most_pairs: int = 1024
    #: or from as few as this, to stay within this many seconds' work.
    fewest_pairs: int = 8
    seconds: float = 0.2
    #: Log weights that vary by more than this are too uneven to be averaged as weights.
    spread: float = 10.0
    #: Log masses within this are a tie.
    tie: float = 0.05
    #: A mode is listed from this share on,
    least: float = 1e-3
    #: or from this, which chains can still visit, if it makes up this share of some variance.
    least_if_far: float = 1e-4
    added_variance: float = 0.1
    #: A mixture lacks a mode if its log density there is this much too low, times 1 + sqrt(d),
    uncovered: float = 1.0
    #: at the median of so many draws.
    probes: int = 9


class _BudgetSettings(NamedTuple):
    """In the work of :class:`Costs`, so that a busy machine changes no answer."""

    #: A call counts this many times, since a step's algebra comes with it.
    plain_call: float = 4.0
    #: The scouts take this share of the fit's work,
    scouting: float = 0.1
    #: and in each step the work of so many calls, whose overhead is paid in any case.
    free_calls: float = 0.4
    #: They number between these, in a small model and in a large one. More repeat each other.
    scouts: tuple[tuple[int, int], ...] = ((16, 128), (2, 32))
    #: A fit on its way needs only a better place, and searches again at rest.
    early_scouts: tuple[int, int] = (16, 32)
    #: Fits and seconds, whichever is more, for finding out whether there is a second basin,
    doubt: tuple[float, float] = (1.0, 1.0)
    #: and for the rest of the search once there is.
    several: tuple[float, float] = (3.0, 4.0)
    #: A small model gets this much more, where the chains could otherwise make no claim.
    unsettled: tuple[float, float] = (3.0, 12.0)
    #: There are up to this many rounds, each with between these numbers of climbs. A peak of a
    #: periodogram draws about one start in a hundred.
    rounds: int = 12
    fewest_climbs: tuple[int, int] = (24, 6)
    most_climbs: int = 384
    #: The climbs of one take at most this share of the work that is left.
    round_share: float = 0.1
    #: It ends with a round that finds nothing new, if less than this share seems to be unseen.
    unseen: float = 0.002
    #: There are too many modes if it has seen this many basins, and this share is still unseen,
    many_basins: int = 4
    too_much: float = 0.1
    #: or if more than this many are worth listing. Each adds to the work of every jump.
    most_modes: int = 32


STARTS = _StartsSettings()
CLIMBS = _ClimbsSettings()
SCOUTS = _ScoutsSettings()
BASINS = _BasinsSettings()
RIDGES = _RidgesSettings()
RELABELLING = _RelabellingSettings()
SHARES = _SharesSettings()
BUDGET = _BudgetSettings()
