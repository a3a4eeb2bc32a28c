"""The default method's tuning constants. ELBOs and decreases are in nats, and lengths in standard
deviations. ``benchmarks/ablation.py`` shows what each mechanism is worth."""

from __future__ import annotations

from typing import NamedTuple


class Allowance(NamedTuple):
    """How often a fit may still do each thing that could otherwise go on for ever."""

    #: Profile searches that move a latent. One that is off again and again is moved by noise.
    profile_moves: int = 6
    #: Profile searches that find nothing, each of which costs about twenty steps.
    profile_failures: int = 2
    #: Nested searches. One that fails from a guess may succeed after joint steps.
    nested_tries: int = 2
    #: Moves of idle components. A posterior that needs few always leaves some idle.
    relocations: int = 3


class _ToleranceSettings(NamedTuple):
    #: Times the root of the dimension, as the noise of a step grows.
    per_root: float = 0.002
    #: And for each latent, worth 0.006 standard deviations. It matters from 10,000 latents on.
    each: float = 2e-5
    #: That instead, for a target that draws random numbers: about 0.14 standard deviations.
    each_if_random: float = 0.01
    #: Noisy steps loosen it to at most this for each latent, which is 0.1 standard deviations,
    loosest_each: float = 0.005
    #: and to this in all, so that many locals do not excuse an error in one global.
    loosest: float = 2.0
    #: Up to this many blocks count. The diagnosis would take a gradient that is left by more for a
    #: fault.
    blocks: int = 100


class _BestSettings(NamedTuple):
    #: A phase goes back to the best state when it has lost this, which one wild node seldom costs,
    slack: float = 5.0
    #: or a mixture this, which is all that it pays for leaving a mode with a fifth of the mass,
    mixture_slack: float = 0.2
    #: and this many times what its steps' noise loses on average,
    noises: float = 3.0
    #: and this many standard errors
    errors: float = 2.0
    #: on so many mirrored draws, which cost about one step.
    pairs: int = 16
    #: The error counts as at most this many times the best state's own.
    wall: float = 10.0


class _LineSearchSettings(NamedTuple):
    #: The share of nodes at which the target may be not finite: one of the fewest in a step.
    max_missing: float = 0.07
    #: Past that, a component is narrowed by this, to bring its nodes back from the wall.
    shrink: float = 0.25
    #: A failed step is shortened by this. Each try costs a call, so halving is too timid.
    backtrack: float = 3.0
    #: The mean's step doubles while the actual decrease is this many times the predicted one,
    exceeded: float = 1.1
    #: up to this many times Newton's, which crosses float32's range of exponents in two steps.
    max_length: float = 64.0
    #: A step is near enough to linear for L-BFGS below this squared stretch for each latent.
    linear: float = 0.15
    #: L-BFGS may add this many times the length of its last good step, as in a trust region.
    radius_growth: float = 3.0
    #: It remembers this many steps. There is about one slow direction for each global scale.
    pairs: int = 12
    #: Or fewer, where they would hold more numbers than this: 256 MiB.
    history_entries: int = 2**25
    #: Flat and negative curvatures count as this, so no direction is lengthened without bound.
    min_curvature: float = 1e-3


class _NewtonSettings(NamedTuple):
    #: A predicted decrease of this is a move of one standard deviation, where averaging is safe.
    near: float = 0.5
    #: After a nested search, a predicted or confirmed decrease below this is the nodes' noise,
    noise: float = 2.0
    #: and a round then ends after so many steps, which mend the globals' widths.
    profiled_age: int = 2
    #: One Gaussian is fitted to its nodes until the predicted decrease is this share of the
    #: tolerance.
    solved_share: float = 0.04
    #: Steps on one set of nodes. Longer, and the steps would fit the nodes.
    max_age: int = 8
    #: New nodes confirm the progress made on old ones if they show this share of it.
    confirmed: float = 0.25
    #: After this many failures to do so, what is left is noise.
    patience: int = 2
    #: A round in which no step of this length succeeds has crawled.
    crawl: float = 0.4
    #: A step that fails at this length is made of noise or rounding.
    shortest: float = 3e-3
    #: On a sketch, nodes are used up when so many steps in a row have not delivered.
    idle_steps: int = 3
    #: A subspace step delivers if the next predicts less than this share of what it did,
    falling: float = 0.7
    #: and counts as idle if not, from this predicted decrease for each latent down.
    near_each: float = 0.003
    #: A mixture's stragglers get twice the steps that its best component took, and this many more.
    grace: int = 20
    #: The form is reviewed this often. A subspace takes two steps to show its worth.
    review_steps: int = 3
    #: Stochastic steps take over a low-rank fit that fails down to this length after a warm-up,
    failing: float = 0.1
    #: or that ends with this predicted decrease. Its sketch of the Hessian is then mostly noise.
    rough: float = 20.0


class _NestedSettings(NamedTuple):
    #: From this many latents on, the search comes first in any model. Its steps take five nodes.
    large_dim: int = 200
    #: With this many held, a costly model starts otherwise. BFGS takes a step or so for each.
    many_held: int = 100
    #: With fewer for each global, the globals are too wide to be held at a point.
    locals_each: int = 8
    #: A small model needs only so many, since the joint steps that mend that are cheap.
    latents_each_if_small: int = 2
    #: It also comes when so many joint steps have not arrived. A regression needs fewer.
    patience: int = 24
    #: Until it ends, the globals get this share of their width, which is safe where a valley bends.
    interim_width: float = 0.25
    #: They then get at least this share, from which joint steps recover in two.
    least_width: float = 1 / 256
    #: A location's first move may be this many times a log scale's, which is a factor of e.
    location_reach: float = 10.0
    #: Joint steps take over at a predicted decrease of this share of the tolerance, which may be a
    #: third of what a skewed profile still holds;
    arrived: float = 0.3
    #: in the end with a tolerance of at most this, since a global must be right to a fifth of its
    #: standard deviation however many the locals are;
    finest: float = 0.05
    #: or after this many steps, three times the usual number;
    max_steps: int = 60
    #: or after this many failed inner solves, which show locals that are far from log-concave.
    max_failures: int = 3
    #: A step's slopes show the curvature if the energies bear them out to within this,
    slack: float = 2.0
    #: and this for each latent.
    slack_each: float = 0.002
    #: Powell's value for the least share of the curvature that one BFGS update leaves.
    damping: float = 0.2
    #: The trust region grows after a step that delivers this share of its predicted decrease.
    delivered: float = 0.5
    #: The globals' curvature is measured after a step for every so many, which cost as much.
    globals_a_step: int = 16
    #: The locals' response to the globals gets one round for every so many products of a Hessian
    #: and each global, so that it stays the cheaper of the two;
    products_a_round: int = 6
    #: but no more rounds than this, which a fair preconditioner does not need;
    max_rounds: int = 12
    #: none for a response that takes less than this from the globals' whitened curvature;
    small_response: float = 1.0
    #: and none once its squared residual is this share of one global's curvature.
    response_error: float = 0.05
    #: The curvature is measured up to this often, each of which mends a factor of ten,
    measurements: int = 3
    #: while the response takes this many times what is left, near the most that one may take.
    most_refitted: float = 8.0
    #: BFGS's model is reviewed this often, in which it learns the few directions that it moves in.
    review_steps: int = 6
    #: It is made flatter if less than this share of the metric is left without the locals' spread;
    doubtful_share: float = 0.05
    #: but to no less than this, which a group of a thousand rows brings about.
    least_share: float = 1e-3


class _InnerSettings(NamedTuple):
    #: The locals are solved for to this share of the outer step's predicted decrease;
    share: float = 0.01
    #: but to no less than this share of the tolerance, just under what ends the search;
    tightest: float = 0.2
    #: and to no more than this for each latent, past which the globals' slope is wrong.
    loosest_each: float = 0.003
    #: A solve fails after this many Hessians. Log-concave locals need a few, or a dozen from a
    #: start at which exponentials are huge.
    hessians: int = 18
    #: No more than these are taken at the centre alone, which makes vague locals swing to and fro.
    central_hessians: int = 6
    #: It also fails when its energy has risen more often than this.
    max_rises: int = 2
    #: Each Hessian serves this many steps of the means, which cost about as much as the cheapest;
    mean_steps: int = 5
    #: and one more for every so many of its products, which cost as much as a call of the model;
    products_a_mean_step: int = 16
    #: with up to this many trials in all, by when it is stale.
    max_mean_steps: int = 40
    #: From this many products on, a Hessian is taken at the centre alone, for a fifth of the work,
    many_products: int = 32
    #: unless at the start that loses this for each latent, where it is a third off;
    first_central_loss: float = 0.03
    #: and to the end if that loses less than this.
    central_loss: float = 0.5
    #: A low rank may leave out this many times a solve's goal, since the loss changes slowly,
    left_out: float = 30.0
    #: or this many nats, until the search has arrived once.
    rough: float = 5.0


class _FormsSettings(NamedTuple):
    #: From this many latents on, subspace steps are quicker than full ones.
    subspace_dim: int = 400
    #: Directions in the subspace, and probes outside it. With more, algebra outweighs the model.
    subspace_rank: int = 64
    #: Or this many, for a model that makes a matrix of all latents at each node, as a kernel is.
    costly_rank: int = 16
    #: Full steps take over after this many steps and two sweeps of the space.
    subspace_patience: int = 60
    #: The nested search's result becomes dense past this rank, whose joint steps are the slower.
    dense_rank: int = 256
    #: A typical direction that gains less than this is weak: its curvature is about twice the rest.
    weak: float = 0.25
    #: A rank grows if what it leaves out is this share of the predicted decrease.
    share: float = 0.1


class _RefitSettings(NamedTuple):
    #: Trial steps in one refit. The profile needs its slope, and not its last digit.
    max_steps: int = 8
    #: So they end at this predicted or actual decrease.
    tolerance: float = 0.05
    #: Differences are over this length, times the root of the dimension,
    difference: float = 0.01
    #: but at least this, below which they show float32's rounding,
    min_difference: float = 0.05
    #: and at most this, past which they show the third derivative.
    max_difference: float = 0.5


class _ProfileSettings(NamedTuple):
    #: A scale is searched if its effects are pooled by this share. Below it, L-BFGS sees the slope.
    pooled: float = 0.96
    #: The noise in a sketch of the curvature hides steeper slopes, so there this share is enough.
    pooled_in_sketch: float = 0.9
    #: It must also be this narrow, as 22 effects make it. A wider one shows its slope.
    narrow: float = 0.15
    #: So many scales are searched. Each costs several steps.
    candidates: int = 3
    #: The first move of a log scale: past the profile's noise, and still near to a parabola.
    scale_move: float = 0.3
    #: A latent leads a drift if it has moved this many times as far as the typical one.
    lead: float = 2.5
    #: Its first move, in standard deviations. A valley is ten times as long as it is wide, or more.
    leader_move: float = 5.0
    #: Moves double this often. A refit cannot follow much more than a factor of three in a scale.
    doublings: int = 2
    #: The most moves. Float32 resolves no effects that have collapsed further.
    max_moves: int = 16
    #: They go on while they lose less than this, since a collapsed scale lies on a plateau.
    level: float = 1.0
    #: A move counts if it gains this, which is what a refit may fall short by.
    min_gain: float = 0.05
    #: A drift is searched after windows of this many steps, since shorter ones show mostly noise,
    window: int = 5
    #: and only while a step's noise is below this.
    max_noise: float = 0.5


class Schedule(NamedTuple):
    pairs: int  # of mirrored draws in an update
    updates: int  # in a step, as callbacks and the progress bar count them
    steps: int  # in a stage
    rate: float  # the first, for the means
    damping: float  # Adam's epsilon. At one, a small gradient takes the natural gradient's step.


#: A mean field bears long steps, and need only come near.
WARM_UP = Schedule(pairs=1, updates=4, steps=6, rate=0.3, damping=1e-8)
#: A stage's second half has a hundred gradients to find directions in. At five times this rate,
#: networks diverge.
FINISH = Schedule(pairs=2, updates=5, steps=20, rate=0.05, damping=1.0)


class _StochasticSettings(NamedTuple):
    #: A target is warmed up past this many intermediate entries, where arithmetic outweighs Python,
    costly_work: float = 2e5
    #: if a Newton step needs at least this many nodes.
    costly_nodes: int = 64
    #: The warm-up takes at most this many Newton steps' worth of nodes,
    sets: int = 4
    #: or this many for a form whose Newton steps are inexact, and so slow to follow.
    sets_without_newton: int = 10
    #: The rates of Adam's running mean
    momentum_rate: float = 0.2
    #: and square. Their memory is short, since the gradient's size falls quickly.
    squares_rate: float = 0.05
    #: A mean's gain grows while Adam's ratio, along the gradient, is above this, as in noise it
    #: seldom is,
    steady: float = 0.55
    #: at this rate: about tenfold in a dozen updates.
    gain_rate: float = 0.4
    #: The diagonal's log scales are noisier than the means, and take this share of their rate.
    diagonal_share: float = 0.5
    #: Those of the basis have far to go, and take this multiple.
    basis_share: float = 2.0
    #: A direction whose log scale is smaller than this gains under 0.01 nat, and makes room.
    idle: float = 0.1
    #: The rate is halved this often. At the next stage without a gain, the phase is over.
    cuts: int = 2


class _AveragingSettings(NamedTuple):
    #: Newton's steps have converged if new nodes predict less than this share of the tolerance.
    confirmed: float = 0.25
    #: Nodes for each component at first, which cost a cheap model no more than the fewest.
    first_nodes: int = 32
    #: Noise doubles them up to this many in all, beyond which a batch saves no overhead;
    max_nodes: int = 1024
    #: or this many entries, for memory;
    max_entries: int = 2**24
    #: or this much work, past which more steps cost no more, and also follow a drift.
    max_work: int = 4_000_000
    #: The first step is sized to scatter by this, times the root of the dimension,
    first_scatter: float = 0.05
    #: but is no shorter than this, since one wild node may have inflated the noise.
    min_step: float = 0.02
    #: Under noisy hyperparameters no step is longer than this. The mean and the width of a vague
    #: log scale drive each other, and whole steps swing ever further.
    noisy_step: float = 0.6
    #: Without momentum, steps may grow to twice the first, or to this.
    always_stable: float = 0.12
    #: Nothing tests these steps, so no whitened coordinate moves further than this.
    max_shift: float = 4.0
    #: A mixture's component moves by at most this, as a root mean square over its coordinates,
    component_shift: float = 0.35
    #: and stretches by at most this. A node on a wall could otherwise widen it, so that more nodes
    #: meet the wall, and throw it into another mode, from which it would not come back.
    component_stretch: float = 0.14
    #: A mixture's first window. Its weights need a few steps to follow the components.
    mixture_window: int = 8


class _StoppingSettings(NamedTuple):
    #: Each window is this many times as long as the last, so the first ones soon count for little.
    growth: float = 1.5
    #: The iterates may scatter this many tolerances. Their average is off by about the square.
    max_scatter: float = 10.0
    #: More scatter cuts the step size by this, about as fast as the windows grow.
    shorter: float = 0.7
    #: Between the centres of two windows, n random steps travel less than this times n squared
    #: lengths.
    walk: float = 1.5
    #: In windows of a step or two, a straight line travels this times n squared.
    line: float = 0.6
    #: A drift doubles the step size, up to this multiple of the stable one. More overshoots.
    max_speed_up: float = 4.0
    #: A mixture's components trade places long after that has stopped paying. It is done when it
    #: gains less than the tolerance in this many steps.
    mixture_steps: int = 50
    #: The tolerance loosens until the noise of this many steps on the fewest nodes meets it. Steps
    #: are that noisy only far from any Gaussian, where more digits would mean nothing.
    enough_steps: int = 100
    #: The ELBO itself is judged in windows of this many steps, which give it a standard error.
    plateau_steps: int = 24
    #: In windows of half that, a rise is clear
    climbing_steps: int = 12
    #: at this many such errors.
    clear_rise: float = 4.0
    #: It is on a plateau when it gains less than that error, or than this many tolerances,
    plateau_gain: float = 20.0
    #: or than this many of the looser tolerance that noise has brought.
    noisy_plateau_gain: float = 4.0
    #: That is convergence if the average's noise is this for each latent: 0.3 standard deviations.
    plateau_noise: float = 0.05
    #: If not, windows grow to this length before the fit gives up.
    last_window: int = 250


class _RelocationSettings(NamedTuple):
    #: A mode with less log mass than this, relative to the mixture, is not worth a component.
    negligible: float = -7.0
    #: A component with less than this share of the greatest weight is idle. So ten components do
    #: not stay crowded on one mode while a heavier mode has just one.
    light: float = 0.05
    #: Draws among which an idle component finds its place: one batch of a cheap model.
    candidates: int = 1024
    #: They are fewer if they would hold more numbers than this.
    max_entries: int = 2**22
    #: They come from the components, and from them widened by these factors to reach the tails.
    widenings: tuple[float, ...] = (1.5, 2.5)


class _FromGradSettings(NamedTuple):
    #: A Gaussian whose gradient is not finite is narrowed by this share, away from the wall.
    shrink: float = 0.2
    #: The radius of the mean's step is at least this, so that noise cannot stop it,
    min_radius: float = 0.5
    #: and at most this, so that it soon comes back down.
    max_radius: float = 1e6
    #: Its logarithm changes by this times the cosine of successive gradients,
    radius_rate: float = 0.7
    #: or by this if they come from single draws,
    drawn_radius_rate: float = 0.3
    #: less this, which makes it shrink in pure noise.
    radius_offset: float = 0.2
    #: A step has hit a wall when the slope up at its end is this many times that down at its start.
    wall: float = 30.0
    #: Only a step of this length can have done so.
    long: float = 2.0
    #: This share of such a step, and of the radius, is kept.
    kept: float = 0.25
    #: The running mean of steps remembers this many times as long as the step size does.
    memory: float = 4.0
    #: It is signal when its square is this many times what noise would give.
    signal: float = 1.5
    #: A gradient persists while its cosine with the last is above this,
    persists: float = 0.3
    #: on an average at this rate, which leaves noise well below that.
    persistence_rate: float = 0.1
    #: Weights move once this share of recent steps was not capped,
    calm: float = 0.5
    #: and the step size has fallen by this factor,
    slowed: float = 1.05
    #: or the running mean of steps has no larger a square than this.
    at_rest: float = 1e-3
    #: One draw's energy was divided by its weight, so it moves a log weight by no more than this.
    max_drawn_weight_step: float = 0.1


class Timing(NamedTuple):
    #: Epochs at the full step size. A group scale, whose curvature is a fraction of what the step
    #: assumes, must arrive in spite of the decay that follows.
    epochs: float
    #: No group's mean moves further at first. Newton's step overshoots where the curvature changes.
    radius: float
    #: The logarithm of that radius grows by up to about this in an epoch.
    growth: float
    #: Groups that are not fitted after about so many epochs never will be.
    patience: float


class _GroupsSettings(NamedTuple):
    from_nodes: Timing = Timing(epochs=4.0, radius=5.0, growth=2.0, patience=8.0)
    from_draws: Timing = Timing(epochs=50.0, radius=2.0, growth=1.0, patience=40.0)
    #: From single draws the step is this share of Newton's: a group is seen too seldom for less.
    drawn_step: float = 0.3
    #: The radius grows while it holds back this share of the means, which noise alone does not,
    capped: float = 0.25
    #: by at most this logarithm, so that it comes back down in a few epochs.
    max_growth: float = 12.0
    #: The globals go at half their pace when each local is off by this many nats,
    fitted: float = 0.2
    #: and at no less than this share when patience has run out.
    min_pace: float = 0.3
    #: Draws around a mean that is far off say little of a covariance, which slows down to this.
    min_covariance_pace: float = 0.2
    #: A global may go this many times its recent speed, so that one odd batch cannot throw it.
    speed_up: float = 2.0
    #: That speed remembers steps at this rate.
    speed_rate: float = 0.1
    #: The globals drift while the running mean of their steps, over so many epochs,
    memory: float = 2.0
    #: has a square this many times what noise would give. Epochs are then counted back.
    signal: float = 4.0


TOLERANCE = _ToleranceSettings()
BEST = _BestSettings()
LINE_SEARCH = _LineSearchSettings()
NEWTON = _NewtonSettings()
NESTED = _NestedSettings()
INNER = _InnerSettings()
FORMS = _FormsSettings()
REFIT = _RefitSettings()
PROFILE = _ProfileSettings()
STOCHASTIC = _StochasticSettings()
AVERAGING = _AveragingSettings()
STOPPING = _StoppingSettings()
RELOCATION = _RelocationSettings()
FROM_GRAD = _FromGradSettings()
GROUPS = _GroupsSettings()
