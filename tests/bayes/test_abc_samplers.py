"""The score summary, regression, sequential Monte Carlo and the choice between models."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from maxjax.bayes.abc.simulations import Mutation
from maxjax.bayes.priors import as_priors
from maxjax.compute import running

KEY, MODEL, SITES, N = jax.random.key(1), mj.Logistic(0.5), np.array([0.0, 1.0, 3.0, 7.0]), 20
PRIORS, ALPHA = {"alpha": tfd.Kumaraswamy(1.0, 4.0)}, (np.arange(200) + 0.5) / 200
QUIET = {"rescale": False, "progress": False}


@pytest.fixture(scope="module")
def z():
    return np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, N))


def moments(likelihood):
    mass = stats.beta(1, 4).pdf(ALPHA) * likelihood
    return np.average(ALPHA, weights=mass), np.sqrt(np.cov(ALPHA, aweights=mass, ddof=0))


def test_sequential_weights_give_the_exact_posterior_at_their_tolerance(z):
    options = {"summary": mj.abc.Tuples(4), "regression": False, "draws": 10_000, "keep": 1000}
    found = mj.abc.sequential(KEY, MODEL, z, SITES, PRIORS, **options, **QUIET)
    ends = N / np.sum(1 / z.max(axis=1)) + found.distances[-1] * np.array([[-1], [1]])
    mean, std = moments(np.subtract(*stats.gamma(N, scale=4.0**-ALPHA).cdf(N / ends)))
    error = 1 / np.sqrt(found.ess["alpha"])
    assert found.mean["alpha"] == pytest.approx(mean, abs=3.5 * std * error)
    assert found.std["alpha"] == pytest.approx(std, rel=3 * error)


def test_the_score_of_the_full_design_nears_the_exact_posterior(z):
    design = mj.full(SITES)
    logs = jax.vmap(lambda alpha: mj.log_likelihood(mj.Logistic(alpha), z, design))(ALPHA)
    mean, std = moments(np.exp(logs - logs.max()))
    options = {"summary": mj.abc.Score(design), "draws": 3000}
    found = mj.abc.sequential(KEY, MODEL, z, SITES, PRIORS, **options, **QUIET)
    assert found.mean["alpha"] == pytest.approx(mean, abs=0.3 * std)
    assert found.std["alpha"] == pytest.approx(std, rel=0.2)


def test_regression_removes_the_blur_of_a_wide_tolerance(z):
    table = mj.abc.table(KEY, MODEL, N, SITES, PRIORS, summary="score", draws=6000, **QUIET)
    narrow, wide = (table.rejection(z, keep=keep).std["alpha"] for keep in (150, 2000))
    adjusted = table.rejection(z, keep=2000, regression=True)
    assert wide > 1.4 * narrow
    assert adjusted.std["alpha"] == pytest.approx(narrow, rel=0.2)
    assert 0 < adjusted.samples["alpha"].min() < adjusted.samples["alpha"].max() < 1


def test_a_proposal_on_the_log_scale_has_its_jacobian():
    priors = as_priors(MODEL, mj.Sites(SITES), PRIORS)[0]
    particles, points = np.array([[0.2], [0.3], [0.5]]), np.array([[0.1], [0.4], [0.8]])
    law = stats.lognorm(np.log(particles).std(ddof=1), scale=particles[:, 0])
    expected = stats.beta(1, 4).logpdf(points[:, 0]) - np.log(law.pdf(points).sum(axis=1))
    assert np.ptp(Mutation(particles, 1.0, True).log_weights(priors, points) - expected) < 1e-10


def test_threads_change_nothing(z, monkeypatch):
    def run(cores):
        monkeypatch.setattr(running, "cores", lambda: cores)
        found = mj.abc.rejection(KEY, MODEL, z, SITES, PRIORS, draws=1500, keep=50, **QUIET)
        return found.samples["alpha"]

    np.testing.assert_array_equal(run(1), run(3))


def test_sequential_warns_of_margins_that_were_estimated(z):
    ranks = mj.rank_frechet(pd.DataFrame(z))
    with pytest.warns(mj.MarginsWarning, match="too narrow"):
        mj.abc.sequential(KEY, MODEL, ranks, SITES, PRIORS, draws=500, keep=100, **QUIET)


def test_a_score_on_other_sites_is_refused(z):
    with pytest.raises(ValueError, match="same sites"):
        mj.abc.rejection(KEY, MODEL, z, SITES, PRIORS, summary=mj.abc.Score(mj.full(2 * SITES)))


LINE = np.arange(6.0)
MODELS = {"spatial": mj.BrownResnick(mj.PowerVariogram(3.0, 0.5)), "flat": MODEL}
BOUNDS = {"spatial": ("range", 1.0, 8.0), "flat": ("alpha", 0.3, 0.8)}
BY_MODEL = {label: {name: tfd.Uniform(*ends)} for label, (name, *ends) in BOUNDS.items()}


@pytest.mark.slow
def test_the_probabilities_of_models_are_calibrated_and_a_misfit_is_noticed():
    z = mj.simulate(KEY, MODEL, LINE, N)
    choice, random, rows = (
        mj.abc.choose(KEY, MODELS, z, LINE, BY_MODEL),
        np.random.default_rng(0),
        [],
    )
    for number in range(600):
        label = list(MODELS)[number % 2]
        name, *ends = BOUNDS[label]
        truth = mj.replace(MODELS[label], **{name: random.uniform(*ends)})
        found = choice.for_data(mj.simulate(jax.random.key(number), truth, LINE, N))
        rows.append((found.probabilities[found.best], found.best == label))
    stated, right = np.transpose(rows)
    assert 0.7 < right.mean() == pytest.approx(np.diag(choice.confusion).mean(), abs=0.05)
    for part in stated < np.median(stated), stated >= np.median(stated):
        assert right[part].mean() == pytest.approx(stated[part].mean(), abs=0.07)
    assert choice.for_data(z**2).probabilities == choice.probabilities
    with pytest.warns(mj.PosteriorWarning, match="No model simulates"):
        choice.for_data(z[:, :1] ** np.array([1, -1] * 3))


@pytest.mark.parametrize(
    ("models", "priors", "message"),
    [({"one": MODEL}, {"one": PRIORS}, "two or more"), (MODELS, PRIORS, "for each of the models")],
)
def test_bad_choices(z, models, priors, message):
    with pytest.raises(ValueError, match=message):
        mj.abc.choose(KEY, models, z, SITES, priors)
