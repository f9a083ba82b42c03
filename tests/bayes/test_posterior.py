import jax
import numpy as np
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from maxjax.bayes import tfp
from maxjax.bayes.adjustment import is_full
from maxjax.bayes.importance import importance_sample
from maxjax.bayes.nuts import diagnostics
from maxjax.bayes.priors import Recipe
from maxjax.bayes.weights import moments

KEY = jax.random.key(1)
SITES = np.random.default_rng(0).uniform(0, 10, (12, 2))
MODEL, PAIRS = mj.BrownResnick(mj.PowerVariogram(4.0, 1.0)), mj.pairwise(SITES)
PRIORS = {"range": tfd.LogNormal(1.2, 0.6), "smoothness": tfd.Uniform(0.0, 2.0)}


@pytest.fixture(scope="module")
def z():
    return np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, 40))


def run(z, priors=PRIORS, model=MODEL, **options):
    return mj.posterior(KEY, model, z, PAIRS, priors, progress=False, **options)


@pytest.fixture(scope="module")
def adjusted(z):
    return run(z, ess=1000)


def test_matches_a_dense_grid_from_a_poor_start(z):
    axes = np.linspace(3.2, 5.2, 25), np.linspace(0.75, 1.4, 25)
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    models = (mj.BrownResnick(mj.PowerVariogram(*point)) for point in points)
    logs = np.array([mj.log_likelihood(model, z, PAIRS) for model in models])
    mass = np.exp(logs - logs.max()) * stats.lognorm(0.6, scale=np.exp(1.2)).pdf(points[:, 0])
    mean, cov = moments(points, mass / mass.sum())
    found = run(z, model=mj.replace(MODEL, range=500.0, smoothness=2.0), adjust=False)
    assert found.method == "importance sampling" and found.reliable
    assert (abs(list(found.mean.values()) - mean) < 0.04 * np.sqrt(np.diag(cov))).all()
    np.testing.assert_allclose(np.diag(found.cov), np.diag(cov), rtol=0.08)


def test_the_adjusted_posterior_has_godambes_covariance(z, adjusted):
    fit = mj.fit(MODEL, z, PAIRS)
    for name in PRIORS:
        assert adjusted.std[name] == pytest.approx(fit.stderr[name], rel=0.08)
        assert adjusted.mean[name] == pytest.approx(fit.params[name], abs=0.2 * fit.stderr[name])
    assert run(z, adjust=False).std["range"] < adjusted.std["range"] / 2


@pytest.mark.slow
def test_a_strong_prior_meets_the_adjusted_likelihood_not_the_raw_one(z):
    fit = mj.fit(MODEL, z, PAIRS, fixed="smoothness")
    centre, error = np.log(fit.params["range"]), fit.stderr["range"] / fit.params["range"]
    found = run(z, {"range": tfd.LogNormal(float(centre + 2 * error), float(error))})
    mean = found.weights @ np.log(found.samples["range"])
    assert mean == pytest.approx(centre + error, abs=0.1 * error)
    assert found.names == ("range",) and found.model.variogram.smoothness == 1


def test_few_replicates_take_the_variability_from_simulation(z, adjusted):
    few = z.copy()
    few[10:] = np.nan
    few[:3, :2] = np.nan
    assert "40 replicates:" in adjusted.summary()
    found = run(few)
    assert "400 simulated fields" in found.summary()
    expected = mj.expected_godambe(KEY, found.model, PAIRS, 10, draws=800).stderr
    for name in PRIORS:
        assert found.std[name] == pytest.approx(expected[name], rel=0.25)


@pytest.mark.slow
def test_an_estimate_on_the_edge_keeps_an_adjusted_posterior(z):
    # The best range is beyond the prior's end.
    fit = mj.fit(MODEL, z, PAIRS, fixed="smoothness")
    centre, error = np.log(fit.params["range"]), fit.stderr["range"] / fit.params["range"]
    found = run(z, {"range": tfd.Uniform(1.0, float(np.exp(centre - error)))})
    law = stats.truncnorm(-np.inf, -1 - error, centre + error**2, error)
    mean = found.weights @ np.log(found.samples["range"])
    assert mean == pytest.approx(law.mean(), abs=0.15 * error)


def test_a_ridge_gets_the_magnitude_adjustment():
    # All pairs are 2 apart, so only γ(2) is identified. The shapes are those of the other tests.
    line = 2.0 * np.arange(12)
    design = mj.Design(line, [(i, i + 1) for i in range(11)] * 6)
    z = mj.simulate(jax.random.key(0), MODEL, line, 40)
    found = mj.posterior(KEY, MODEL, z, design, PRIORS, progress=False)
    assert found.reliable and "magnitude" in found.notes[-1]
    log_gamma = found.samples["smoothness"] * np.log(2 / found.samples["range"])
    mean, cov = moments(log_gamma[:, None], found.weights)
    fit = mj.fit(MODEL, z, design, fixed="smoothness", sensitivity="outer")
    error = fit.stderr["range"] / fit.params["range"]
    assert mean[0] == pytest.approx(np.log(2 / fit.params["range"]), abs=0.3 * error)
    assert cov[0, 0] ** 0.5 == pytest.approx(error, rel=0.15)


def test_the_full_likelihood_is_left_alone():
    sites = np.arange(3.0)
    assert is_full(mj.full(sites)) and is_full(mj.vecchia(sites, 3))
    assert not is_full(mj.vecchia(sites, 2)) and not is_full(mj.pairwise(sites))


@pytest.mark.slow
def test_nuts_agrees_with_importance_sampling(z, adjusted):
    found = run(z, method="nuts")
    assert found.reliable and found.divergences == 0 and max(found.r_hat.values()) < 1.01
    for name in PRIORS:
        spread = adjusted.std[name]
        assert found.mean[name] == pytest.approx(adjusted.mean[name], abs=0.1 * spread)
        assert found.interval(0.9)[name] == pytest.approx(
            adjusted.interval(0.9)[name], abs=0.2 * spread
        )
    pytest.importorskip("arviz")
    exported = found.to_arviz()
    assert exported.posterior["range"].shape == exported.sample_stats["diverging"].shape == (4, 500)
    with pytest.warns(mj.PosteriorWarning) as caught:
        assert not run(z, method="nuts", warmup=20, draws=10).reliable
    assert any("effective sample size" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_intervals_cover_at_their_rate_only_when_adjusted():
    hits = {True: [], False: []}
    for repeat in range(80):
        z = mj.simulate(jax.random.key(100 + repeat), MODEL, SITES, 40)
        for adjust, found in hits.items():
            low, high = run(z, adjust=adjust, ess=100).interval(0.9)["range"]
            found.append(low < 4 < high)
    assert 0.8 <= np.mean(hits[True]) <= 0.98
    assert np.mean(hits[False]) < 0.6


def test_importance_sampling_follows_a_curved_ridge():
    def banana(points):
        x, y = points.T
        return -(x**2) / 2 - (y - x**2) ** 2 / (2 * 0.5**2)

    start = [(np.zeros(2), np.diag([1.0, 0.25]))]
    found = importance_sample(np.random.default_rng(0), banana, start, 1000, lambda size: None)
    mean, cov = moments(found.points, found.weights)
    np.testing.assert_allclose(mean, [0, 1], atol=0.1)
    np.testing.assert_allclose(np.diag(cov), [1, 2.25], rtol=0.2)
    assert found.evaluated < 4000


def test_diagnostics_match_arviz():
    arviz = pytest.importorskip("arviz")
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, 500, 2)), axis=1)
    chains[0, :, 1] += 1.5
    r_hat, ess = diagnostics(chains)
    np.testing.assert_allclose(r_hat, [arviz.rhat(chains[..., i]) for i in range(2)], rtol=1e-6)
    assert ess[0] == pytest.approx(arviz.ess(chains[..., 0]), rel=0.05)
    assert r_hat[0] < 1.02 < r_hat[1]


@pytest.mark.parametrize("correlation", [-0.7, -0.99])
def test_the_effective_size_of_alternating_chains_is_capped(correlation):
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(4, 500, 2))
    ess = diagnostics(lfilter([1], [1, -correlation], noise, axis=1))[1]
    np.testing.assert_allclose(ess, 2000 * np.log10(2000))


def test_priors_are_rebuilt_in_double_precision():
    rebuilt = Recipe(tfd.Uniform(0, 0.1)).build()
    assert rebuilt.dtype == np.float64 and rebuilt.high == 0.1
    parts = tfd.Categorical(probs=[0.3, 0.7]), tfd.Gamma([1.0, 4.0], 2.0)
    density = 0.3 * stats.gamma(1, scale=0.5).pdf(1) + 0.7 * stats.gamma(4, scale=0.5).pdf(1)
    mixture = Recipe(tfd.MixtureSameFamily(*parts)).build()
    assert mixture.prob(1.0) == pytest.approx(density, rel=1e-12)


def test_a_broken_tfp_says_how_to_mend_it(monkeypatch):
    def broken(name):
        raise AttributeError("module 'jax.interpreters.xla' has no attribute")

    monkeypatch.setattr(tfp.importlib, "import_module", broken)
    monkeypatch.setattr(tfp, "_is_installed", lambda name: True)
    with pytest.raises(ImportError, match="tensorflow-probability and tfp-nightly.*pip uninstall"):
        tfp.load_tfp()


@pytest.mark.parametrize(
    "option",
    [{"method": "gibbs"}, {"adjust": "no"}, {"ess": 0}, {"chains": 0}, {"simulations": 1.5}],
)
def test_bad_options_are_named(z, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        run(z, **option)


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 5])
def test_vecchia_intervals_cover_at_their_rate(n):
    # Truths come from the prior, under which coverage is exact at any sample size.
    design, random, hits = mj.vecchia(SITES, 2), np.random.default_rng(0), []
    options = {"ess": 100, "simulations": None if n == 40 else 100, "progress": False}
    for repeat in range(100):
        truth = {"range": random.lognormal(1.2, 0.6), "smoothness": random.uniform(0, 2)}
        key, other = jax.random.split(jax.random.key(repeat))
        z = np.array(mj.simulate(key, mj.replace(MODEL, **truth), SITES, 40))[:n]
        ends = mj.posterior(other, MODEL, z, design, PRIORS, **options).interval(0.9)
        hits.append([ends[name][0] < value < ends[name][1] for name, value in truth.items()])
    print(f"Coverage with {n} replicates: {np.mean(hits, axis=0)}")
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.08)


@pytest.mark.slow
def test_tukeys_modes_are_both_tried_and_its_ties_reported():
    sites = SITES[:6]
    truth = mj.Tukey(mj.Exponential(4.0), a=0.5, b=1.0)
    z = np.array(mj.simulate(jax.random.key(0), truth, sites, 60))
    z[0, 1] = z[0, 0]
    design, prior = mj.pairwise(sites), {"a": tfd.Uniform(-3.0, 0.95)}
    found = mj.posterior(KEY, mj.replace(truth, a=-2.0), z, design, prior, adjust=False)
    grid = np.linspace(-2.99, 0.94, 200)
    logs = np.array([mj.log_likelihood(mj.replace(truth, a=a), z, design) for a in grid])
    mass = np.exp(logs - logs.max())
    assert found.mean["a"] == pytest.approx(np.average(grid, weights=mass), abs=0.02)
    assert found.notes == ("1 terms with tied values were left out of the likelihood.",)
