"""One Vecchia log-likelihood on the grid data, beside the R code of Huser, Stein and Zhong."""

import functools

import jax

import maxjax as mj
from benchmarks import peers
from benchmarks.timing import grid_data, report, timed

CALLS = 51


def vecchia(order: int) -> None:
    z, sites = grid_data()
    design = mj.vecchia(sites, order, ordering="coordinate")
    model, data = mj.GeometricGaussian(mj.Exponential(5), 10), z.to_numpy()
    value = timed(lambda: mj.log_likelihood(model, data, design), CALLS)
    both = jax.value_and_grad(mj.log_likelihood)
    tuned, plain = jax.jit(both, compiler_options=mj.compiler_options()), jax.jit(both)
    others = {
        "with its gradient": timed(lambda: tuned(model, data, design), CALLS),
        "with its gradient, in a plain `jit`": timed(lambda: plain(model, data, design), CALLS),
    }
    student = mj.ExtremalT(mj.Exponential(20), 4)
    others["extremal-t"] = timed(lambda: mj.log_likelihood(student, data, design))
    far = mj.BrownResnick(mj.PowerVariogram(5, 1))
    others["a model far from the data"] = timed(lambda: mj.log_likelihood(far, data, design))
    seconds, theirs = peers.vecchia_authors(data, sites, design, 5, 10) or (None, None)
    note = f"{value.result:.4f}" + ("" if theirs is None else f"; theirs {theirs:.4f}")
    report(f"Brown–Resnick, order {order}", value, "authors' R code", seconds, note)
    for work, timing in others.items():
        note = f"{timing.seconds / value.seconds:.1f} times the Brown–Resnick value"
        report(f"The same, {work}", timing, note=note)


CASES = {f"likelihood-{order}": functools.partial(vecchia, order) for order in (3, 4, 5)}
