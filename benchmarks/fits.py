"""Whole fits with their standard errors, beside SpatialExtremes and `spatial-extremes`."""

import functools

import jax
import numpy as np

import maxjax as mj
from benchmarks import peers
from benchmarks.timing import grid_data, report, timed

BROWN_RESNICK = mj.BrownResnick(mj.PowerVariogram(10.0, 1.0))
POWERED = mj.PoweredExponential(10.0, 1.0)


def describe(fit: mj.Fit) -> str:
    return f"{fit.status.label} at {float(fit.log_likelihood):.1f}, {int(fit.n_steps)} evaluations"


def swiss_data():
    maxima, sites = mj.datasets.swiss_rain()
    margins = mj.fit_gev(maxima, sites, loc="x + y", scale="x + y", shape="1")
    return maxima, sites, margins


def swiss(name, model, in_r=None, in_python=None, **options) -> None:
    """All pairs, with the sensitivity that SpatialExtremes uses, and its known margins."""
    maxima, sites, margins = swiss_data()
    z, design, coords = margins.to_frechet(maxima).to_numpy(), mj.pairwise(sites), sites[["x", "y"]]
    fit = functools.partial(mj.fit, model, z, design, sensitivity="outer", progress=False)
    timing, work = timed(lambda: fit(**options), 11 if in_r else 1), f"Swiss pairwise fit, {name}"
    call = f"fitmaxstab(z, coord, {in_r})"
    peer = ("SpatialExtremes", peers.spatial_extremes([call], z=z, coord=coords)) if in_r else ()
    report(work, timing, *peer, note=describe(timing.result))
    if in_python:
        seconds = peers.python_fit(in_python, z, coords)
        report("The same", timing, "`spatial-extremes`", seconds, "theirs gives no errors")


def joint() -> None:
    maxima, sites, margins = swiss_data()
    design = mj.pairwise(sites)
    timing = timed(lambda: mj.fit(BROWN_RESNICK, maxima, design, margins=margins, progress=False))
    surfaces = "loc.form = loc ~ u + v, scale.form = scale ~ u + v, shape.form = shape ~ 1"
    call = f'colnames(coord) <- c("u", "v"); fitmaxstab(maxima, coord, "brown", {surfaces})'
    seconds = peers.spatial_extremes([call], maxima=maxima, coord=sites[["x", "y"]])
    work = "Swiss pairwise fit, Brown–Resnick with its margins"
    report(work, timing, "SpatialExtremes", seconds, describe(timing.result))


def on_grid(order: int) -> None:
    z, sites = grid_data()
    model = mj.GeometricGaussian(mj.Exponential(1.0), 1.0)
    design = mj.vecchia(sites, order, ordering="coordinate")
    timing = timed(lambda: mj.fit(model, z, design, progress=False), 3)
    report(f"Fit to the grid data, order {order}", timing, note=describe(timing.result))


def tukey_triples() -> None:
    maxima, sites, margins = swiss_data()
    z, design = margins.to_frechet(maxima).to_numpy(), mj.vecchia(sites, 3, ordering="maximin")
    model, options = mj.Tukey(mj.Matern(700.0, 0.5), 0.2, 1.0), {"fixed": "range", "starts": 1}
    timing = timed(lambda: mj.fit(model, z, design, **options, sensitivity="outer"), 1)
    report(
        "Swiss fit, Tukey by Vecchia of order 3, one start", timing, note=describe(timing.result)
    )


def efficient() -> None:
    sites, model = swiss_data()[1], mj.BrownResnick(mj.PowerVariogram(20.7, 0.65))
    timing = timed(lambda: mj.efficient_design(jax.random.key(0), model, sites), 3)
    report("`efficient_design` for the Swiss stations", timing)


CASES = {
    **{f"fit-order-{order}": functools.partial(on_grid, order) for order in (3, 5)},
    "fit-brown-resnick": lambda: swiss(
        "Brown–Resnick", BROWN_RESNICK, '"brown"', "BrownResnickModel"
    ),
    "fit-extremal-t": lambda: swiss(
        "extremal-t", mj.ExtremalT(POWERED, 2.0), '"tpowexp", nugget = 0'
    ),
    "fit-smith": lambda: swiss("Smith", mj.Smith(100 * np.eye(2)), '"gauss"'),
    "fit-schlather": lambda: swiss("Schlather", mj.Schlather(POWERED), '"powexp", nugget = 0'),
    "fit-tukey": lambda: swiss(
        "Tukey from one start", mj.Tukey(mj.Matern(700.0, 0.5), 0.2, 1.0), fixed="range", starts=1
    ),
    "fit-tukey-triples": tukey_triples,
    "efficient-design": efficient,
    "fit-joint": joint,
}
