"""What follows a first run: more draws, new data, discrete sites, and many data sets at once."""

import statistics
import sys
import warnings

import daily_models as models
from common import clock, fresh, header, in_new_process, parse, parser, peak_mib, row

QUIET = {"progress": False}


def timed(function, *args, **options):
    start = clock()
    return function(*args, **options), clock() - start


def least_ess(chains) -> float:
    columns = chains.summary().values()
    return min(float(x["ess_bulk"].minimum(x["ess_tail"]).min()) for x in columns)


def one_week(_, name: str, seed: int) -> tuple[float, ...]:
    import torch_bwvi as bw

    fresh(seed)
    model, make = models.WEEKLY[name]
    before, after = make()
    guide = bw.BuresWassersteinGuide(model)
    guide.fit(*before, **QUIET).mcmc(**QUIET)  # which pays for the imports
    first, run = timed(guide.fit(*before, **QUIET).mcmc, **QUIET)
    longer, more = timed(first.extend, int(2 * least_ess(first)), **QUIET)

    def analysis(guide_from, chains_from):
        result = bw.BuresWassersteinGuide(model, init_from=guide_from).fit(*after, **QUIET)
        return result.mcmc(init_from=chains_from, **QUIET)

    (cold, from_nothing), (warm, from_old) = (
        timed(analysis, None, None),
        timed(analysis, guide, first),
    )
    assert first.converged and longer.converged and cold.converged and warm.converged
    return (
        run,
        more / run,
        least_ess(longer) / least_ess(first),
        from_nothing,
        from_old / from_nothing,
    )


def weeks(options) -> None:
    header("model", "mcmc (s)", "extend / mcmc", "gain in ESS", "cold (s)", "warm / cold")
    for name in options.models or models.WEEKLY:
        runs = [in_new_process(one_week, options, name, seed) for seed in range(options.seeds)]
        row(
            name,
            *(
                f"{statistics.median(x):.2f} ({min(x):.2f}-{max(x):.2f})"
                for x in zip(*runs, strict=True)
            ),
        )


def decoding(options) -> None:
    import torch_bwvi as bw

    header("fit (s)", "mcmc (s)", "1,000 paths (s)", "paths / mcmc")
    fresh()
    (y,), _ = models.hmm_data()
    result, fitting = timed(bw.BuresWassersteinGuide(models.hmm).fit, y, **QUIET)
    chains, run = timed(result.mcmc, **QUIET)
    draws = chains.get_samples(1000)
    _, seconds = timed(lambda: [draws[f"state_{t}"] for t in range(len(y))])
    row(*(f"{x:.2f}" for x in (fitting, run, seconds, seconds / run)))


def in_one_plate(options, is_centred: bool, seed: int) -> tuple[float, ...]:
    import torch_bwvi as bw

    fresh()
    y = models.schools_data(options.sets)
    fresh(seed)
    result, fitting = timed(
        bw.BuresWassersteinGuide(models.many_schools).fit, y, is_centred, **QUIET
    )
    chains, run = timed(result.mcmc, **QUIET)
    memory, (mean, sd) = peak_mib(options.device), models.exact_tau(y)
    error = ((chains.summary(sites="tau")["tau"]["mean"][:, 0] - mean) / sd).abs().max()
    return fitting, run, int(chains.converged_by_block.sum()), float(error), memory / 1024


def in_a_loop(options, is_centred: bool) -> float:
    sys.path.insert(0, options.release)
    import torch_bwvi as bw

    assert bw.__file__.startswith(options.release)
    warnings.simplefilter("ignore")
    fresh()
    sets, start = models.schools_data(options.sets)[: options.looped], clock()
    for y in sets:
        bw.BuresWassersteinGuide(models.schools).fit(y, is_centred, **QUIET).mcmc(**QUIET)
    return (clock() - start) * options.sets / len(sets)


def blocks(options) -> None:
    header("form", "loop (s)", "fit (s)", "mcmc (s)", "times as quick", "converged", "error", "GiB")
    for form, is_centred in ("centred", True), ("not centred", False):
        loop = in_new_process(in_a_loop, options, is_centred) if options.release else float("nan")
        for seed in range(options.seeds):
            fitting, run, count, error, memory = in_new_process(
                in_one_plate, options, is_centred, seed
            )
            speed = f"{loop / (fitting + run):.0f}"
            row(
                form,
                f"{loop:.0f}",
                f"{fitting:.1f}",
                f"{run:.1f}",
                speed,
                count,
                f"{error:.2f}",
                f"{memory:.1f}",
            )


if __name__ == "__main__":
    parts = {x.__name__: x for x in (weeks, decoding, blocks)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    arguments.add_argument("--models", nargs="+", choices=models.WEEKLY)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--sets", type=int, default=1000)
    arguments.add_argument(
        "--release", help="the absolute path of a checkout of 0.2.0, for the loop"
    )
    arguments.add_argument("--looped", type=int, help="time the loop on so many of the data sets")
    given = parse(arguments)
    for part in given.parts:
        parts[part](given)
        print()
