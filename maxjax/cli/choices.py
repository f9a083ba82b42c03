"""The models and designs that the options name."""

# Parameters are declared as arrays, and their fields convert the plain numbers given here.
# mypy: disable-error-code="arg-type, call-arg"

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import maxjax as mj
from maxjax.core import with_fields
from maxjax.kernels import is_kind

_ALL_PAIRS = 300
"""Up to this many sites, a pilot fit takes all their pairs."""


class Family(NamedTuple):
    """How to make a family from a kernel and the sites. `kernel` is its default, if it has one."""

    make: Callable[[Any, mj.Sites], Any]
    kernel: str | None = "powered_exponential"
    order: int = 3


def _typical_distance(sites: mj.Sites) -> float:
    """A distance that is typical of the region, from which to start."""
    return float(np.linalg.norm(np.std(sites.coords, axis=0))) or 1.0


def _brown_resnick(kernel: PyTree, _: mj.Sites) -> mj.MaxStable:
    bounded = is_kind(kernel, mj.Correlation)
    return mj.BrownResnick(mj.BoundedVariogram(kernel, 3.0) if bounded else kernel)


def _smith(_: None, sites: mj.Sites) -> mj.MaxStable:
    cov = _typical_distance(sites) ** 2 / 4 * np.eye(min(2, sites.coords.shape[1]))
    # No storm is wider than another in every direction, so any ratio of two values is possible.
    shapes = [cov * [1.2**i, 1.2**-i][: len(cov)] for i in range(len(sites.variables))]
    return mj.Smith(shapes if len(shapes) > 1 else cov)


FAMILIES = {
    "brown_resnick": Family(_brown_resnick, "power"),
    "geometric_gaussian": Family(lambda kernel, _: mj.GeometricGaussian(kernel, 3.0)),
    "extremal_t": Family(lambda kernel, _: mj.ExtremalT(kernel, 3.0)),
    "schlather": Family(lambda kernel, _: mj.Schlather(kernel)),
    "tukey": Family(lambda kernel, _: mj.Tukey(kernel, 0.3, 1.5), order=2),
    "smith": Family(_smith, None, order=2),
    "logistic": Family(lambda *_: mj.Logistic(0.6), None),
}

KERNELS: dict[str, Callable[[float], Any]] = {
    "power": lambda length: mj.PowerVariogram(length, 1.0),
    "exponential": lambda length: mj.Exponential(length),
    "powered_exponential": lambda length: mj.PoweredExponential(length, 1.0),
    "matern": lambda length: mj.Matern(length, 0.5),
    "cauchy": lambda length: mj.Cauchy(length, 1.0),
    "exchangeable": lambda _: mj.Exchangeable(0.5),
}

MULTIVARIATE_MATERN = "multivariate_matern"
"""The one kernel that is not one of `KERNELS` times, or plus, a part between the variables."""

DESIGNS: dict[str, tuple[Callable[..., mj.Design], tuple[str, ...]]] = {
    "vecchia": (mj.vecchia, ("order", "ordering", "omega")),
    "efficient": (mj.efficient_design, ("order",)),
    "pairwise": (mj.pairwise, ("cutoff",)),
    "composite": (mj.composite, ("order", "cutoff", "terms")),
    "full": (mj.full, ()),
    "cross_pairwise": (mj.cross_pairwise, ("cutoff",)),
    "cross_triplewise": (mj.cross_triplewise, ("cutoff",)),
    "weighted_triplewise": (mj.weighted_triplewise, ("cutoff",)),
}
"""Each design, and the options that it takes."""


def build_model(options: Namespace, sites: mj.Sites) -> mj.MaxStable:
    """The model at its starting values."""
    if len(sites.variables) == 1:
        refuse(options, ["separate"], "one variable")
    if options.separate:
        alone = _joint_model(options, with_fields(sites, variables=(0,)))
        model: mj.MaxStable = mj.Independent(dict.fromkeys(sites.variables, alone))
    else:
        model = _joint_model(options, sites)
    return mj.replace(model, **dict(options.start + options.fix))


def build_process(options: Namespace, model: mj.MaxStable) -> Any:
    """The model itself, or the process for exceedances that is made from it."""
    if options.inverted:
        refuse(options, ["pareto"], "--inverted")
        return mj.Inverted(model)
    return model if options.pareto is None else mj.Pareto(model, options.pareto)


def _joint_model(options: Namespace, sites: mj.Sites) -> mj.MaxStable:
    family, kernel = FAMILIES[options.model], None
    if family.kernel is None:
        unused = "kernel", "nugget", "anisotropic", "varying_range", "warp", "stiffness"
        refuse(options, unused, f"--model {options.model}")
    elif options.kernel == "power" != family.kernel:
        raise ValueError(f"--model {options.model} needs a correlation, and power is a variogram.")
    else:
        varying = options.varying_range is not None
        if varying and options.kernel == "power":
            raise ValueError("--varying-range needs a correlation, and power is a variogram.")
        default = "powered_exponential" if varying else family.kernel
        kernel = _kernel(options.kernel or default, sites, options.varying_range)
        kernel = mj.Anisotropic(kernel, 1.2, 0.2) if options.anisotropic else kernel
        if options.warp is None:
            refuse(options, ["stiffness"], "a model without --warp")
        else:
            refuse(options, ["anisotropic"], "--warp, which can stretch the whole map itself")
            kernel = mj.Warped(kernel, sites, options.warp, stiffness=options.stiffness)
        kernel = mj.Nugget(kernel, 0.1) if options.nugget else kernel
    return family.make(kernel, sites)


def _kernel(name: str, sites: mj.Sites, formula: str | None) -> Any:
    """With a part between the variables, if there are several."""
    count = len(sites.variables)
    apart = 1.0 if count == 2 else 1 - np.eye(count)
    if name == MULTIVARIATE_MATERN:
        if count == 1:
            raise ValueError(f"--kernel {name} needs several variables, and no --separate.")
        if formula is not None:
            raise ValueError(f"--varying-range does not apply to --kernel {name}.")
        return mj.MultivariateMatern(_typical_distance(sites), np.full(count, 0.5), 1 - apart / 2)
    kernel = KERNELS[name](_typical_distance(sites))
    kernel = kernel if formula is None else mj.VaryingRange(kernel, sites, formula)
    if count == 1:
        return kernel
    if is_kind(kernel, mj.Correlation):
        return mj.Separable(kernel, 1 - apart / 2)
    return mj.CrossVariogram(kernel, apart)


def build_design(options: Namespace, sites: mj.Sites, pilot: Any = None) -> mj.Design:
    """The design, refusing options that it would ignore. `pilot` fits the model on another."""
    make, takes = DESIGNS[options.likelihood]
    others = {name for _, names in DESIGNS.values() for name in names} - set(takes)
    if options.likelihood == "pairwise" and options.order == 2:
        others.remove("order")
    refuse(options, sorted(others), f"--likelihood {options.likelihood}")
    settings = given(options, takes)
    if "order" in takes:
        settings.setdefault("order", min(FAMILIES[options.model].order, len(sites)))
    if options.ordering == "random":
        settings["key"] = jax.random.key(options.seed)
    if options.likelihood == "efficient":
        refuse(options, ["threshold"], "--likelihood efficient, which is tuned for block maxima")
        first = pilot(mj.pairwise(sites) if len(sites) <= _ALL_PAIRS else _spread_pairs(sites))
        return make(jax.random.key(options.seed), first, sites, **settings)
    design = make(sites, **settings)
    return design if options.threshold is None else mj.censored(design, options.threshold)


def _spread_pairs(sites: mj.Sites) -> mj.Design:
    """A random ordering puts its first sites far from their neighbours."""
    return mj.vecchia(sites, 2, ordering="random", key=jax.random.key(0))


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of some options that the user set."""
    values = {name: getattr(options, name) for name in names}
    return {name: v for name, v in values.items() if v is not None and v is not False}


def refuse(options: Namespace, names: Iterable[str], reason: str) -> None:
    """Raise if an option was given that would have no effect."""
    if unused := given(options, names):
        raise ValueError(f"--{next(iter(unused)).replace('_', '-')} does not apply to {reason}.")
