"""Pictures of fits and chains. They need matplotlib, which ``torch_bwvi[plots]`` installs.

Each function draws on the axes that it is given, or on new ones, and returns them.

>>> result = bw.fit(lambda x: -x.square().sum(), torch.ones(2), progress=False)
>>> elbo(result).get_ylabel()
'ELBO'
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from ._core.errors import Refusal
from ._core.randomness import new_generator
from ._gaussian.particles import Particles
from ._report.chains import Chains
from ._report.result import FitResult

try:
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("torch_bwvi.plots needs matplotlib: pip install matplotlib") from error

__all__ = ["animate_flow", "elbo", "flow", "pairs", "trace"]

_COLOUR = "#c2410c"
#: Ellipses are drawn at this many standard deviations.
_RADIUS = 2.0
_MAX_DEFAULT_PAIRS, _MAX_PAIRS = 5, 30
#: More draws than this only blacken a scatter plot.
_DOTS = 2000
#: More lines than this would hide each other.
_MAX_CHAINS = 32

_Limits = tuple[float, float, float, float]


def elbo(result: FitResult, ax: Axes | None = None) -> Axes:
    """The ELBO by step. After a far start the axis is logarithmic, away from the final value."""
    ax = ax or plt.subplots(layout="constrained")[1]
    history, final = np.array(result.history), result.elbo
    ax.plot(np.arange(1, len(history) + 1), history, color=_COLOUR)
    ax.axhline(final, color="0.6", linewidth=0.8, linestyle="--")
    depth = final - history.min(initial=final)
    if 100 < depth < math.inf:
        scale = (lambda y: np.arcsinh(y - final), lambda y: np.sinh(y) + final)
        ax.set_yscale("function", functions=scale)
        powers = np.arange(1, math.log10(depth) + 1, math.ceil(math.log10(depth) / 6))
        ticks = final - np.array([0, *10**powers])
        ax.set_yticks(ticks, [f"{tick:.5g}" for tick in ticks])
        ax.set_ylim(final - 2 * depth, max(history.max(), final) + 1)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="step", ylabel="ELBO")
    return ax


def pairs(
    result: FitResult | Chains,
    sites: Sequence[str | int] | None = None,
    axes: Any = None,
    *,
    correct: bool | Sequence[str] = False,
) -> np.ndarray:
    """Pairs of unconstrained latents, with draws and each component's two-sigma ellipse.

    If the fit lacks some of the posterior's modes, a Gaussian is shown for each of them.

    Args:
        result: A fit; or chains, whose draws are then shown in grey against the fit.
        sites: Site names, or indices into the flat vector. The default is the first five entries.
        axes: An ``n`` by ``n`` array of axes, for ``n`` entries. The diagonal shows marginals.
        correct: Show the Gaussian with the linear-response covariance; or where that fails its
            check, the chains.
    """
    if correct and isinstance(result, Chains):
        raise Refusal("correct is for a fit. Chains need no correction, so leave it out.")
    shown: Any = result._q
    if isinstance(result, FitResult):
        shown = result._fit.modes.covering(shown)
    if correct and isinstance(result, FitResult):
        shown = result._drawing.corrected(correct)
    if isinstance(shown, Chains):
        return pairs(shown, sites, axes)
    chosen = _entries(result, sites)
    labels, size = [_label(result, entry) for entry in chosen], len(chosen)
    axes = _grid(axes, size, size, (1.8 * size + 1, 1.8 * size + 1))
    entries = torch.tensor(chosen, device=result._q.loc.device)
    q = shown.marginal(entries)
    if isinstance(result, Chains):
        draws = _numpy(result._draws.points.entries("points", entries).flatten(0, 1))
    else:
        draws = _numpy(q.sample(1000, new_generator(q.loc, 0))[0])
    dots = np.random.default_rng(0).permutation(draws)[:_DOTS]
    ends = _numpy(q.marginal_quantiles(q.loc.new_tensor([5e-4, 1 - 5e-4])))
    ends = np.concatenate([ends, np.quantile(draws, [2e-3, 1 - 2e-3], axis=0)])
    margin = 0.03 * np.ptp(ends, axis=0)
    low, high = ends.min(0) - margin, ends.max(0) + margin
    for (row, column), ax in np.ndenumerate(axes):
        i, j = column, row
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            even = np.linspace(low[i], high[i], 400)
            loc, scale = _numpy(q.loc[:, i, None]), _numpy(q.scales[:, i, None])
            x = np.union1d(even, loc + scale * np.linspace(-4, 4, 33))  # a mode may be narrow
            each = np.exp(-0.5 * ((x - loc) / scale) ** 2) / (scale * math.sqrt(2 * math.pi))
            ax.plot(x, _numpy(q.weights) @ each, color=_COLOUR, label="fit")
            if isinstance(result, Chains):
                ax.hist(draws[:, i], even[::10], density=True, color="0.7", label="chains")
            ax.set_yticks([])
        else:
            ax.scatter(dots[:, i], dots[:, j], s=3, color="0.6", linewidths=0)
            _ellipses(ax, q, [i, j])
            ax.set(ylim=(low[j], high[j]), ylabel=labels[j] if column == 0 else "")
        ax.set(xlim=(low[i], high[i]), xlabel=labels[i] if row == size - 1 else "")
        _as_text(ax)
        ax.locator_params(nbins=4)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
    if isinstance(result, Chains):
        axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), frameon=False)
    return axes


def trace(chains: Chains, sites: Sequence[str] | None = None, axes: Any = None) -> np.ndarray:
    """For each site, the trace plot and the rank plot of the entry that mixes worst.

    A rank plot shows how far each chain's share of draws below a quantile of all the chains is from
    that quantile's level. Chains that mix stay near zero, and one that disagrees makes an arch.
    Of more than 32 chains, that many are shown, from the lowest on average to the highest.

    Args:
        chains: From :meth:`FitResult.mcmc`.
        sites: Names of latent or deterministic sites. The default is the first five.
        axes: An ``n`` by 2 array of axes, for ``n`` sites.
    """
    if not isinstance(chains, Chains):
        raise Refusal(f"trace takes what result.mcmc() returns, not a {type(chains).__name__}.")
    kept = chains._draws.sites
    shapes = {name: x.shape[1:] for name, x in kept.rows[0].items() if x.numel()}
    names = [sites] if isinstance(sites, str) else sites or list(shapes)[:_MAX_DEFAULT_PAIRS]
    if unknown := [name for name in names if name not in shapes]:
        raise Refusal(f"sites has {unknown[0]!r}, but the sites are {list(shapes)}.")
    axes = _grid(axes, len(names), 2, (9, 1.6 * len(names) + 0.5))
    for name, (left, right) in zip(names, axes, strict=True):
        entry = int(chains._tables.mixing[name].ess_bulk.nan_to_num(math.inf).argmin())
        draws = _numpy(kept.entries(name, slice(entry, entry + 1))[..., 0].double())
        levels = np.sort(rankdata(draws).reshape(draws.shape), 0) / draws.size
        places = np.linspace(0, draws.shape[1] - 1, _MAX_CHAINS).round().astype(int)
        shown = np.unique(levels.mean(0).argsort()[places])
        draws, levels = draws[:, shown], levels[:, shown]
        left.plot(kept.stride * np.arange(len(draws)), draws, linewidth=0.5, alpha=0.7)
        shares = (np.arange(len(draws))[:, None] + 0.5) / len(draws)
        right.plot(levels, shares - levels, linewidth=0.7, alpha=0.7)
        index = [int(i) for i in np.unravel_index(entry, shapes[name])]
        left.set(ylabel=name + str(index or ""))
        _as_text(left)
        right.set(xlim=(0, 1), ylim=(-0.5, 0.5), ylabel="excess share")
    left.set_xlabel("iteration")
    right.set_xlabel("rank among all draws")
    return axes


def flow(result: FitResult, ax: Axes | None = None, limits: _Limits | None = None) -> Axes:
    """A two-dimensional fit's path over the target's contours, with ellipses along the way.

    Args:
        result: A fit with two latents.
        ax: Where to draw.
        limits: ``(left, right, bottom, top)``. By default the whole path is in view.
    """
    ax = _contours(result, ax, limits)
    path = result._fit.record.path
    centres = np.stack([_numpy(q.loc) for q in path])
    # Space the snapshots by how far the ellipses have moved, since most steps hardly move them.
    shapes = np.stack([np.concatenate([_numpy(q.loc), _numpy(q.scales)], None) for q in path])
    travelled = np.cumsum(np.linalg.norm(np.diff(shapes, axis=0, prepend=shapes[:1]), axis=1))
    marks = np.linspace(0, travelled[-1], 10 if path[0].count == 1 else 1, endpoint=False)
    for index in np.unique(np.searchsorted(travelled, marks)):
        _ellipses(ax, path[index], [0, 1], colour="#2563eb", opacity=0.3)
    ax.plot(centres[..., 0], centres[..., 1], color="#2563eb", linewidth=0.5, alpha=0.4)
    _ellipses(ax, result._q, [0, 1])
    return ax


def animate_flow(
    result: FitResult, ax: Axes | None = None, limits: _Limits | None = None, frames: int = 60
) -> tuple[Axes, FuncAnimation]:
    """:func:`flow` as a film of at most ``frames`` frames. Returns the axes and the animation.

    Show it with ``animation.to_jshtml()``, or write it with ``animation.save("flow.gif")``.
    """
    axes = _contours(result, ax, limits)
    path = result._fit.record.path
    steps = np.unique(np.geomspace(1, len(path), frames).round().astype(int) - 1)
    drawn: list[Any] = []

    def show(step: int) -> list[Any]:
        for line in drawn:
            line.remove()
        drawn[:] = _ellipses(axes, path[step], [0, 1])
        axes.set_title(f"step {step}")
        return drawn

    return axes, FuncAnimation(axes.figure, show, frames=steps, interval=120)  # type: ignore[arg-type]


def _grid(axes: Any, rows: int, columns: int, inches: tuple[float, float]) -> np.ndarray:
    if rows > _MAX_PAIRS:
        raise Refusal(
            f"sites has {rows:,} entries, and a picture holds {_MAX_PAIRS}. Give indices."
        )
    if axes is None:
        axes = plt.subplots(rows, columns, figsize=inches, layout="constrained")[1]
    if np.size(axes) != rows * columns:
        raise Refusal(f"axes must be a {rows} by {columns} array, but has shape {np.shape(axes)}.")
    return np.reshape(axes, (rows, columns))


def _contours(result: FitResult, ax: Axes | None, limits: _Limits | None) -> Axes:
    q = result._q
    if q.dim != 2:
        raise Refusal(f"A flow is drawn for two latents, and this fit has {q.dim}. Use pairs.")
    ax = ax or plt.subplots(layout="constrained")[1]
    if limits is None:
        levels = q.loc.new_tensor([1e-4, 1 - 1e-4])
        seen = torch.cat(
            [q.marginal_quantiles(levels), *(state.loc for state in result._fit.record.path)]
        )
        low, high = _numpy(seen.amin(0)), _numpy(seen.amax(0))
        low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
        limits = low[0], high[0], low[1], high[1]
    x, y = np.meshgrid(np.linspace(*limits[:2], 120), np.linspace(*limits[2:], 120))
    values = _numpy(result._source.checked().values(q.loc.new_tensor(np.stack([x, y], -1))))
    depth = np.nan_to_num(values - np.nanmax(values), nan=-np.inf).clip(-1e3)
    ax.contourf(x, y, depth, levels=[-8, -4.5, -2, -0.5, 0], colors=["0.95", "0.88", "0.8", "0.7"])
    ax.set(xlim=limits[:2], ylim=limits[2:], xlabel=_label(result, 0), ylabel=_label(result, 1))
    _as_text(ax)
    return ax


def _as_text(ax: Axes) -> None:
    """Sites' names are no TeX, whatever signs they have."""
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(parse_math=False, usetex=False)


def _ellipses(
    ax: Axes, q: Particles, entries: list[int], colour: str = _COLOUR, opacity: float = 1.0
) -> list[Any]:
    """One outline for each component, fainter for a lighter one."""
    angles = np.linspace(0, 2 * math.pi, 100)
    circle = _RADIUS * np.stack([np.cos(angles), np.sin(angles)])
    pair = q.marginal(torch.tensor(entries, device=q.loc.device)).covariance.scale_tril()
    vectors, lengths, _ = np.linalg.svd(_numpy(pair))
    outlines = _numpy(q.loc[:, entries, None]) + (vectors * lengths[:, None]) @ circle
    alphas = opacity * np.sqrt(_numpy(q.weights / q.weights.max()))
    return [
        ax.plot(*outline, color=colour, alpha=alpha, linewidth=1.2)[0]
        for outline, alpha in zip(outlines, alphas, strict=True)
    ]


def _label(result: FitResult | Chains, entry: int) -> str:
    name = result._space.site_of(entry)
    span, constrained = result.slices[name], name in result._space.constrained
    index = f"[{entry - span.start}]" if span.stop - span.start > 1 else ""
    return name + index + " (unconstrained)" * constrained


def _entries(result: FitResult | Chains, sites: Sequence[str | int] | None) -> list[int]:
    everything = range(result._q.dim)
    if sites is None:
        return list(everything[:_MAX_DEFAULT_PAIRS])
    entries: list[int] = []
    for site in [sites] if isinstance(sites, str) else sites:
        if site not in result.slices and site not in everything:
            raise Refusal(f"sites has {site!r}, but the latent sites are {list(result.slices)}.")
        entries += everything[result.slices[site]] if isinstance(site, str) else [int(site)]
    return list(dict.fromkeys(entries))


def _numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().numpy()
