"""One Vecchia log-likelihood on the grid data, beside the R code of Huser, Stein and Zhong."""

import functools

import jax

import maxjax as mj
from benchmarks import peers
from benchmarks.timing import grid_data, report, timed


def vecchia(order: int) -> None:
    z, sites = grid_data()
    design = mj.vecchia(sites, order, ordering="coordinate")
    model, data = mj.GeometricGaussian(mj.Exponential(5), 10), z.to_numpy()
    value = timed(lambda: mj.log_likelihood(model, data, design), 21)
    with_gradient = jax.jit(jax.value_and_grad(mj.log_likelihood))
    gradient = timed(lambda: with_gradient(model, data, design), 21)
    student = mj.ExtremalT(mj.Exponential(20), 4)
    other = timed(lambda: mj.log_likelihood(student, data, design))
    seconds, theirs = peers.vecchia_authors(data, sites, design, 5, 10) or (None, None)
    note = f"{value.result:.4f}" + ("" if theirs is None else f"; theirs {theirs:.4f}")
    report(f"Brown–Resnick, order {order}", value, "authors' R code", seconds, note)
    for work, timing in (("with its gradient", gradient), ("extremal-t", other)):
        note = f"{timing.seconds / value.seconds:.1f} times the Brown–Resnick value"
        report(f"The same, {work}", timing, note=note)


CASES = {f"likelihood-{order}": functools.partial(vecchia, order) for order in (3, 4, 5)}
