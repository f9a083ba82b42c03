"""The censored likelihood: reference values, closed forms, gradients, and its shortcuts."""

import itertools
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, stats

import maxjax as mj
from maxjax.likelihood import likelihood_of

CASES = json.loads((Path(__file__).parents[1] / "reference" / "exceedances.json").read_text())
KINDS = {"censored": lambda model: model, "inverted": mj.Inverted, "pareto": mj.Pareto}
SITES = np.array([[0.0, 0.0], [1.0, 0.3], [0.2, 1.4], [1.5, 1.6]])
KERNEL, POWER = mj.PoweredExponential(3.0, 1.2), mj.BrownResnick(mj.PowerVariogram(3.0, 1.2))
LEVEL = -1 / np.log(0.8)


def model_of(case):
    if case["model"] == "brown_resnick":
        return mj.BrownResnick(mj.PowerVariogram(case["range"], case["smoothness"]))
    return mj.ExtremalT(mj.PoweredExponential(case["range"], case["smoothness"]), case["df"])


def reference_groups():
    groups = sorted({(case["model"], len(case["z"])) for case in CASES})
    for (family, size), kind in itertools.product(groups, KINDS):
        quick = (family, size) == ("brown_resnick", 2)
        yield pytest.param(family, size, kind, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize(("family", "size", "kind"), list(reference_groups()))
def test_reference_values_and_their_gradients(family, size, kind):
    for case in CASES:
        if (case["model"], len(case["z"])) != (family, size):
            continue
        design = mj.censored(mj.full(case["coords"]), case["threshold"])
        # With fewer rows the likelihood would be compiled whole, with its Hessian.
        likelihood = likelihood_of(KINDS[kind](model_of(case)), np.tile(case["z"], (32, 1)), design)
        at = np.array([case[name] for name in likelihood.names], dtype=float)
        found, error = (
            likelihood.local(at),
            1e-3 if case["regime"] in ("outlier", "misfit") else 1e-6,
        )
        assert found.value / 32 == pytest.approx(case.get(kind, 0.0), rel=error, abs=error), case
        for slope, step in zip(found.gradient, 1e-4 * np.diag(at), strict=True):
            change = likelihood.local(at + step).value - likelihood.local(at - step).value
            assert slope == pytest.approx(change / 2 / step.sum(), rel=100 * error, abs=1e-3), case


@pytest.mark.parametrize(
    "model",
    [
        mj.Schlather(KERNEL),
        mj.Tukey(KERNEL, -0.4, 1.5),
        mj.Logistic(0.6),
        mj.Inverted(mj.Logistic(0.6)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_censored_value_is_integrated_out(model):
    design, sites = mj.censored(mj.full(SITES[:2]), 0.8), SITES[:2]
    x = np.linspace(-3, np.log(LEVEL), 1024)
    density = np.exp(model.log_density(np.column_stack([0 * x + 9, np.exp(x)]), sites) + x)
    expected = np.log(integrate.simpson(density, x=x))
    assert mj.log_likelihood(model, [9.0, 0.4], design) == pytest.approx(expected, abs=1e-7)
    if isinstance(model, mj.MaxStable):
        quiet = -model.extremal_coefficient(sites) / LEVEL
    else:
        quiet = np.log(0.6 + 0.2 ** model.model.extremal_coefficient(sites))
    assert mj.log_likelihood(model, [1.0, 0.4], design) == pytest.approx(quiet, abs=1e-9)
    assert mj.log_likelihood(model, [np.nan, 0.4], design) == pytest.approx(np.log(0.8))


def test_a_censored_gaussian_term_is_a_density_times_an_orthant():
    rho, limit = np.asarray(KERNEL.matrix(SITES[:3])), stats.norm.ppf(0.8)
    rest = stats.multivariate_normal(2 * rho[0, 1:], rho[1:, 1:] - np.outer(*2 * [rho[0, 1:]]))
    expected = stats.norm.logpdf(2.0) + np.log(rest.cdf([limit, limit]))
    design = mj.censored(mj.full(SITES[:3]), 0.8)
    found = mj.log_likelihood(mj.Gaussian(KERNEL), [2.0, -1.0, 0.1], design)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_tukey_has_finite_scores_where_both_sites_are_at_the_threshold():
    z = mj.simulate(jax.random.key(0), POWER, SITES, 200)
    likelihood = likelihood_of(mj.Tukey(KERNEL, -0.4, 1.5), z, mj.censored(mj.pairwise(SITES), 0.8))
    at = np.array([3.0, 1.2, -0.4, 1.5])
    slopes = [
        likelihood.local(at + s).value - likelihood.local(at - s).value for s in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(likelihood.local(at).gradient, np.array(slopes) / 2e-5, 1e-5)
    assert likelihood.left_out(at) == 0


@pytest.fixture(scope="module")
def record():
    z = np.array(mj.simulate(jax.random.key(0), POWER, SITES, 200))
    z[np.random.default_rng(0).random(z.shape) < 0.1] = np.nan
    return z, mj.censored(mj.vecchia(SITES, order=2), 0.8)


@pytest.mark.parametrize("kind", KINDS)
def test_tiles_and_traced_code_give_each_row_its_own_score(record, kind):
    (z, design), model, at = record, KINDS[kind](POWER), np.array([3.0, 1.2])
    likelihood = likelihood_of(model, z, design)
    tiled, traced = likelihood.evaluate(at), eqx.filter_jit(likelihood.evaluate)(at)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9), tiled[:3], traced[:3])
    for row in range(0, 200, 9):
        alone = likelihood_of(model, np.tile(z[row], (8, 1)), design).evaluate(at)
        np.testing.assert_allclose(tiled.scores[:, row], alone.scores[:, 0], 1e-9, 1e-12)


def test_it_is_differentiable_in_the_model_and_in_the_data(record):
    z, design = record
    of_model, of_z = jax.jit(jax.grad(mj.log_likelihood, (0, 1)))(POWER, z, design)
    expected = likelihood_of(POWER, z, design).local(np.array([3.0, 1.2])).gradient
    np.testing.assert_allclose(jax.tree.leaves(of_model), expected, 1e-9)
    assert (of_z[~(z > LEVEL)] == 0).all()
    step = 1e-6 * np.where(z > LEVEL, z, 0.0)
    change = mj.log_likelihood(POWER, z + step, design) - mj.log_likelihood(POWER, z - step, design)
    assert np.sum(of_z * step) == pytest.approx(change / 2, rel=1e-5)


def test_values_below_the_threshold_do_not_matter(record):
    z, design = record
    value = float(mj.log_likelihood(POWER, z, design))
    assert mj.log_likelihood(POWER, np.where(z <= LEVEL, 0.0, z), design) == value
    with pytest.raises(ValueError, match="must be positive"):
        mj.log_likelihood(POWER, z - 1, design)


def test_a_margin_has_a_jacobian_only_above_the_threshold(record):
    z, design = record
    margins = mj.fit_gev(y := 10 + 2 * np.log(z), SITES, loc="1", scale="1", shape="1")
    z, scale, shape = margins.to_frechet(y), np.mean(margins.scale), np.mean(margins.shape)
    jacobians = np.where(z > LEVEL, (1 - shape) * np.log(z) - np.log(scale), 0.0)
    expected = float(mj.log_likelihood(POWER, z, design) + jacobians.sum())
    assert mj.log_likelihood(POWER, y, design, margins=margins) == pytest.approx(expected, 1e-10)


def test_what_cannot_be_censored_says_so(record):
    z, design = record
    with pytest.raises(ValueError, match="probability between 0 and 1"):
        mj.censored(design, 98)
    with pytest.raises(ValueError, match="needs a threshold"):
        mj.log_likelihood(mj.Pareto(POWER), z, mj.pairwise(SITES))
    with pytest.raises(ValueError, match="censors nothing"):
        mj.log_likelihood(mj.Pareto(POWER, "mean"), z, design)
    with pytest.raises(ValueError, match="Least squares cannot take a censored"):
        mj.fit_least_squares(POWER, z, mj.censored(mj.pairwise(SITES), 0.8))
    with pytest.raises(ValueError, match="cannot take a censored"):
        mj.efficiency(mj.Gaussian(KERNEL), design)
    assert "censored at 0.9:" in repr(mj.censored(design, 0.9))
