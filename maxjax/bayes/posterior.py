"""`posterior`: a composite likelihood, adjusted, and sampled by the route that suits its size."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.bayes.adjustment import curvature_adjustment, is_full
from maxjax.bayes.importance import importance_sample
from maxjax.bayes.mode import Mode, climb, find_modes
from maxjax.bayes.nuts import diagnostics, run_chains
from maxjax.bayes.priors import Distribution, Points, as_priors
from maxjax.bayes.result import Posterior, make_posterior
from maxjax.bayes.target import Parametrisation, Target, values_at
from maxjax.bayes.weights import Weights, effective_size
from maxjax.compute import as_key, compiled
from maxjax.core import is_concrete, listing, whole_number, with_fields
from maxjax.fitting import Fit, brought_by, check_sensitivity
from maxjax.likelihood import Labels, Likelihood, MarginsLike, check_scale, likelihood_of
from maxjax.margins import warn_if_estimated
from maxjax.models import Model, as_model
from maxjax.space import DataLike, Design

if TYPE_CHECKING:
    from tqdm import tqdm

_MOST_FOR_IMPORTANCE = 3
_R_HAT, _ESS_PER_CHAIN = 1.01, 100
_NEGLIGIBLE = 6.0
"""A mode whose log mass is this much lower than another's is ignored."""


class _Draws(NamedTuple):
    """What a sampler gives, in the parametrisation's coordinates."""

    method: str
    points: Points
    weights: Weights
    effort: str
    problems: list[str]
    arrays: dict[str, np.ndarray]


def posterior(
    key: PRNGKeyArray,
    model: Model | Fit,
    z: DataLike,
    design: Design,
    priors: Mapping[str, Distribution],
    *,
    margins: MarginsLike = None,
    groups: Labels = None,
    adjust: bool = True,
    method: str = "auto",
    ess: int = 200,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 500,
    sensitivity: str = "hessian",
    simulations: int | None = None,
    progress: bool = True,
) -> Posterior:
    """The posterior of the parameters that have priors, under a design's likelihood.

    Args:
        key: a random key.
        model: the family and kernel. A parameter with no prior keeps its value here, and the
            others' values are a start. A `Fit` brings its margins and groups.
        z: unit Fréchet data of shape `(replicates, sites)`, or one field; with margins, the maxima.
        design: the sites and the terms, such as `vecchia(sites)`.
        priors: a TFP distribution by parameter name. They are restricted to valid models.
        margins, groups: as for a `fit` in two steps. The adjustment counts the margins' error.
        adjust: whether to widen the likelihood by the curvature adjustment of Ribatet, Cooley and
            Davison (2012), without which intervals are too narrow. The full design needs none
            unless there are margins or groups.
        method: `"importance"` or `"nuts"`. `"auto"` takes the first for up to three parameters.
        ess: the effective number of draws at which importance sampling stops.
        chains, warmup, draws: the chains of NUTS, and the transitions that each discards and keeps.
        sensitivity: for the adjustment, as in `godambe`.
        simulations: the number of simulated fields from which to take the adjustment. By default
            it comes from the data if they have 30 replicates, and 10 for each parameter; and
            otherwise from 400 fields.
        progress: whether a run that takes more than a few seconds shows its progress.

    Returns:
        The draws. If they cannot be trusted there is a `PosteriorWarning`, and `reliable` is False.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, priors = jax.random.key(0), np.arange(4.0), {"alpha": tfd.Uniform(0.1, 1.0)}
        >>> z = mj.simulate(key, mj.Logistic(0.5), sites, 100)
        >>> draws = mj.posterior(key, mj.Logistic(0.8), z, mj.pairwise(sites), priors)
        >>> print(f"{draws.mean['alpha']:.1f}")
        0.5
    """
    from tqdm import tqdm

    keys = jax.random.split(as_key(key))
    _check_options(adjust, method, sensitivity, simulations)
    ess, chains = whole_number(ess, "ess", least=20), whole_number(chains, "chains", least=1)
    warmup, draws = whole_number(warmup, "warmup", 20), whole_number(draws, "draws", 8)
    if not is_concrete(model, z, design):
        raise ValueError("posterior cannot run under jit or vmap. In a loop it compiles only once.")
    margins, groups = brought_by(model, z, margins, groups)
    model = as_model(model)
    given = likelihood_of(model, z, design, margins=margins, joint=False, groups=groups)
    if not (n := int(given.replicates())):
        raise ValueError("z has no values: every one is NaN.")
    check_scale(model, given.z, design, margins is not None)
    if margins is None and model.positive_data:
        warn_if_estimated(z, "posterior(key, model, maxima, design, priors")
    laws, sample, notes = as_priors(model, design.sites, priors)
    scale = np.subtract(*np.quantile(sample, [0.75, 0.25], axis=0))
    if not scale.all():
        raise ValueError(
            "A prior in priors has no spread. To fix a parameter, leave out its prior."
        )
    parametrisation, likelihood = Parametrisation(laws, scale), with_fields(given, free=laws.free)
    modes = find_modes(parametrisation, likelihood.local, sample)

    best, adjustment, problems = modes[0], None, []
    exact = is_full(design) and not likelihood.has_further_errors
    adjusted = "none is needed" if exact else "none, so intervals are too narrow"
    if adjust and not exact:
        options = best.values, best.local, scale, sensitivity, simulations
        adjustment, adjusted, remarks = curvature_adjustment(keys[0], likelihood, *options)
        notes += remarks
    shrinkage = 1.0 if adjustment is None else np.linalg.det(adjustment.stretch) ** (2 / len(scale))
    target = Target(parametrisation, likelihood, adjustment, best.values)
    others = _other_modes(modes, shrinkage * float(target.power))
    if adjustment is not None:
        best = climb(parametrisation, adjustment.sketch, best.point)

    bar = functools.partial(tqdm, desc="Sampling", delay=3.0, leave=False, disable=not progress)
    if method == "importance" or (method == "auto" and len(scale) <= _MOST_FOR_IMPORTANCE):
        # An adjustment holds around one mode. With none, the weights settle the modes' shares.
        found, others = ([best, *others], []) if adjustment is None else ([best], others)
        with bar(total=ess) as shown:
            result = _by_importance(keys[1], target, found, ess, shown)
    else:
        with bar(total=chains * (warmup + draws)) as shown:
            result = _by_nuts(keys[1], target, best, chains, warmup, draws, shown)
    if others:
        problems.append(
            f"The posterior has another mode, near {laws.free.at(others[0].values)!r}, which these "
            "draws may miss. Give each mode a prior of its own, and compare the results."
        )
    if left_out := int(_left_out(likelihood, target.safe)):
        notes.append(f"{left_out} terms with tied values were left out of the likelihood.")
    facts = {
        "Design": f"{design.label}: {design.n_terms} terms of order {design.order}",
        "Data": f"{n} replicate{'s' * (n > 1)} at {len(design.sites)} sites",
        "Adjustment": adjusted,
        "Draws": result.effort,
    }
    return make_posterior(
        laws.free,
        design.sites,
        _values(parametrisation, result.points),
        result.weights,
        result.method,
        facts,
        notes=notes,
        problems=problems + result.problems,
        **result.arrays,
    )


_left_out = compiled(Likelihood.left_out)


def _check_options(adjust: bool, method: str, sensitivity: str, simulations: int | None) -> None:
    check_sensitivity(sensitivity)
    if not isinstance(adjust, bool | np.bool_):
        raise ValueError(f"adjust must be True or False, not {adjust!r}.")
    if method not in ("auto", "importance", "nuts"):
        raise ValueError(f'method must be "auto", "importance" or "nuts", not {method!r}.')
    if simulations is not None:
        whole_number(simulations, "simulations", least=20)


def _other_modes(modes: list[Mode], shrinkage: float) -> list[Mode]:
    """The distinct modes that matter beside the first, once log ratios are shrunk."""
    kept = modes[:1]
    for mode in modes[1:]:
        gaps = [(mode.point - k.point) @ k.precision @ (mode.point - k.point) for k in kept]
        if (
            shrinkage * min(gaps) > 9
            and shrinkage * (kept[0].log_mass - mode.log_mass) < _NEGLIGIBLE
        ):
            kept.append(mode)
    return kept[1:]


def _values(parametrisation: Parametrisation, points: Points) -> Points:
    """In blocks of one size, since the number of points varies and each size would compile."""
    blocks = np.resize(points, (-(-len(points) // 512), 512, points.shape[1]))
    return np.concatenate([values_at(parametrisation, block) for block in blocks])[: len(points)]


def _by_importance(
    key: PRNGKeyArray, target: Target, modes: list[Mode], ess: int, bar: "tqdm"
) -> _Draws:
    def report(size: float) -> None:
        bar.update(max(min(int(size), ess) - bar.n, 0))

    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    laplace = [(mode.point, np.linalg.inv(mode.precision)) for mode in modes]
    found, problems = importance_sample(random, target.log_densities, laplace, ess, report), []
    if (size := effective_size(found.weights)) < ess:
        problems.append(
            f"Importance sampling reached an effective sample size of {size:.0f}, not {ess}, in "
            f'{found.evaluated:,} evaluations. Use method="nuts".'
        )
    if found.failed:
        problems.append(
            f"The likelihood is NaN at {found.failed} of {found.evaluated} points, which get no "
            "weight. Keep the priors away from models that are nearly singular."
        )
    effort = f"{len(found.weights):,} weighted points"
    return _Draws("importance sampling", found.points, found.weights, effort, problems, {})


def _by_nuts(
    key: PRNGKeyArray, target: Target, mode: Mode, chains: int, warmup: int, draws: int, bar: "tqdm"
) -> _Draws:
    laplace = mode.point, np.linalg.inv(mode.precision)
    run = run_chains(key, target, *laplace, chains, warmup, draws, bar.update)
    points, names = run.points.reshape(chains * draws, -1), np.array(target.likelihood.names)
    r_hat, ess = diagnostics(_values(target.parametrisation, points).reshape(run.points.shape))
    problems, longer = [], "Raise warmup and draws."
    if (poor := ~(r_hat <= _R_HAT)).any():
        problems.append(
            f"The chains disagree on {listing(names[poor])}: R-hat is up to {r_hat.max():.3f}, "
            f"and should be below {_R_HAT}. {longer}"
        )
    if (poor := ~(ess >= _ESS_PER_CHAIN * chains)).any():
        problems.append(
            f"The effective sample size of {listing(names[poor])} is as low as {ess.min():.0f}, "
            f"and should be {_ESS_PER_CHAIN} for each chain. {longer}"
        )
    if count := run.diverging.sum():
        problems.append(
            f"There were {count} divergences in {len(points):,} transitions, so part of the "
            "posterior may be missed. Narrow the priors to models that are valid and plausible."
        )
    if run.saturated > len(points) / 100:
        problems.append(
            f"{run.saturated} trajectories were cut short. The posterior may be a long, curved "
            "ridge: fix a parameter, or narrow its prior."
        )
    effort = f"{chains} chains of {draws}, after {warmup} of warm-up; {count} divergences"
    arrays = {"_r_hat": r_hat, "_ess": ess, "_diverging": run.diverging}
    return _Draws("NUTS", points, np.full(len(points), 1 / len(points)), effort, problems, arrays)
