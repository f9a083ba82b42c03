"""How well the kernels that change across the map are calibrated, and what they gain on real data.

    python -m benchmarks.nonstationary {warp,level,heat} [--repeats 100]

`warp` fits `Warped` to 30 Brown–Resnick fields at 25 sites, on a map that is or is not deformed.
`level` tests for a varying range in 50 stationary fields. `heat` fits the Australian heat, and
scores each fifth of its summers by fits to the others. Finished repeats are kept.
"""

import argparse
import functools
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import maxjax as mj
from benchmarks.running import repeated, show_means
from benchmarks.timing import report, timed

SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (25, 3)), columns=["x", "y", "height"])
POWER = mj.PowerVariogram(3.0, 1.0)
KNOTS = 12, 18


def warp(repeat: int) -> dict[str, float]:
    """Each repeat has a deformation of its own: a swelling or a hollow, at a random place."""
    random, start, found = np.random.default_rng(repeat), mj.Warped(POWER, SITES), {}
    lags = np.array(start.knots) - random.uniform(2, 8, 2)
    moves = random.choice([-0.2, 0.2]) * lags * np.exp(-np.sum(lags**2, axis=1) / 32)[:, None]
    # `warp` holds the velocities that are left once the last two knots are brought to rest.
    places, moves = np.array(start.knots) @ [1, 1j], moves @ [1, 1j]
    moves -= moves[-1] + (places - places[-1]) * np.diff(moves[-2:]) / np.diff(places[-2:])
    bent = mj.replace(start, warp=np.column_stack([moves.real, moves.imag])[:-2])
    for name, truth in ("stationary", start), ("deformed", bent):
        z = mj.simulate(jax.random.key(repeat), mj.BrownResnick(truth), SITES, 30)

        def distortion(kernel: mj.Warped, truth: mj.Warped = truth) -> float:
            fitted, true = (pdist(one.deform(SITES).coords) for one in (kernel, truth))
            return float(np.log(fitted / true).std())

        found[f"{name}: distortion of the plain map"] = distortion(start)
        true = np.concatenate([np.ravel(value) for value in mj.parameters(truth).values()])
        for how, stiffness in ("chosen", None), ("no penalty", 0):
            model = mj.BrownResnick(mj.Warped(POWER, SITES, stiffness=stiffness))
            fit = mj.fit(model, z, mj.pairwise(SITES), progress=False)
            low, high = np.transpose(list(fit.conf_int().values()))
            held = np.where(np.isnan(low), np.nan, (low <= true) & (true <= high))
            figures = {
                "distortion": distortion(fit.model.variogram),
                "has errors": float(np.isfinite(fit.clic)),
                "range covered": held[0],
                "smoothness covered": held[1],
                "warp covered": held[2:].mean(),
            }
            found |= {f"{name}, {how}: {what}": value for what, value in figures.items()}
    return found


def level(repeat: int) -> dict[str, float]:
    """x is smooth across the map. `height` is white noise, whose effect is partly a nugget's."""
    found, design = {}, mj.pairwise(SITES)
    for term in "center(x)", "center(height)":
        model, name = (
            mj.Schlather(mj.VaryingRange(mj.Exponential(3.0), SITES, term)),
            f"range[{term}]",
        )
        z = mj.simulate(jax.random.key(repeat), model, SITES, 50)
        fits = [mj.fit(model, z, design, fixed=fixed, progress=False) for fixed in (name, ())]
        low, high = fits[1].conf_int()[name]
        found[f"{term}: test rejects at 5%"] = float(mj.likelihood_ratio_test(*fits).p_value < 0.05)
        found[f"{term}: 95% interval leaves out 0"] = float(not low <= 0 <= high)
    return found


def heat_setting(knots: int) -> tuple[pd.DataFrame, mj.Design, mj.BrownResnick, mj.BrownResnick]:
    series, sites = mj.datasets.australian_heat()
    plain, design = mj.PowerVariogram(300.0, 1.5), mj.censored(mj.pairwise(sites), 0.98)
    return series, design, mj.BrownResnick(plain), mj.BrownResnick(mj.Warped(plain, sites, knots))


def heat(fold: int) -> dict[str, float]:
    found = {}
    for knots in KNOTS:
        series, design, *models = heat_setting(knots)
        z, held = (
            mj.rank_frechet(series),
            (series.index.year + series.index.month // 12) % 5 == fold,
        )
        fits = [mj.fit(m, z[~held], design, sensitivity="outer", progress=False) for m in models]
        plain, warped = (float(mj.log_likelihood(fit.model, z[held], design)) for fit in fits)
        found[f"{knots} knots: gain on the fifth left out"] = warped - plain
    return found


def warped_heat() -> None:
    for knots in KNOTS:
        series, design, plain, warped = heat_setting(knots)
        fit = functools.partial(mj.fit, z=series, design=design, margins="ranks", progress=False)
        timing, stationary = timed(functools.partial(fit, warped), 1), fit(plain)
        note = f"gains {timing.result.log_likelihood - stationary.log_likelihood:,.0f}; "
        note += f"CLIC falls by {stationary.clic - timing.result.clic:,.0f}"
        report(f"Australian heat, censored pairs, `Warped` with {knots} knots", timing, note=note)


CASES = {"fit-warped-heat": warped_heat}


def main() -> None:
    studies = {"warp": (warp, 100), "level": (level, 1000), "heat": (heat, 5)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    function, repeats = studies[arguments.study]
    show_means(repeated(f"nonstationary/{arguments.study}", function, arguments.repeats or repeats))


if __name__ == "__main__":
    main()
