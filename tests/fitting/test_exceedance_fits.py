"""Fits to exceedances, and everything that follows from a fit."""

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from benchmarks import thresholds

KEY, MODEL = jax.random.key(0), mj.Logistic(0.6)
SITES, DAYS = np.array([0.0, 1.0, 2.5, 4.5, 7.0]), thresholds.DAYS
DESIGN = mj.censored(mj.pairwise(SITES), 0.9)
Z = pd.DataFrame(np.asarray(mj.simulate(KEY, MODEL, SITES, len(DAYS))), DAYS)
PROCESSES = {
    "censored": (MODEL, DESIGN),
    "inverted": (mj.Inverted(MODEL), DESIGN),
    "maximum": (mj.Pareto(MODEL), mj.censored(mj.pairwise(SITES), np.exp(-1))),
    "mean": (mj.Pareto(MODEL, "mean"), mj.full(SITES)),
}


@pytest.mark.filterwarnings("ignore:Sites flagged")
@pytest.mark.parametrize("name", thresholds.MODELS)
def test_each_model_is_recovered_from_repeated_days(name):
    table = pd.DataFrame([thresholds.one_fit(name, 3, repeat) for repeat in range(8)])
    assert table[["range", "smoothness"]].mean().tolist() == pytest.approx([30, 1], rel=0.15)
    assert table.filter(regex="covers|CLIC").mean().min() >= 75


def test_dated_rows_are_grouped_by_year():
    once, thrice = (mj.fit(MODEL, Z.loc[DAYS.repeat(copies)], DESIGN) for copies in (1, 3))
    assert thrice.stderr["alpha"] == pytest.approx(once.stderr["alpha"], rel=1e-3)
    assert "in 30 independent groups" in once.summary() and "0.9" in once.summary()
    singly = mj.fit(MODEL, Z.to_numpy().repeat(3, axis=0), DESIGN)
    assert singly.stderr["alpha"] < 0.7 * once.stderr["alpha"]


def test_a_record_with_margins_chooses_its_own_events():
    model, design = PROCESSES["mean"]
    whole = mj.fit(model, Z, mj.censored(design, 0.95), margins="ranks")
    events = mj.events(mj.rank_frechet(Z.to_numpy()), threshold=0.95)
    assert whole.params["alpha"] == pytest.approx(mj.fit(model, events, design).params["alpha"])
    assert np.isfinite(whole.stderr["alpha"])


def test_a_pareto_likelihood_stands_apart():
    fits = [mj.fit(model, Z, DESIGN) for model in (MODEL, mj.Pareto(MODEL))]
    with pytest.raises(ValueError, match="conditional on an exceedance"):
        mj.compare(fits)


def test_data_that_do_not_suit_the_threshold():
    with pytest.warns(mj.MarginsWarning, match="not on the model's scale"):
        mj.fit(MODEL, 20 * Z, DESIGN)
    with pytest.raises(ValueError, match="No value is above"):
        mj.fit(MODEL, Z.clip(upper=5), DESIGN)
    with pytest.raises(ValueError, match="dry days"):
        mj.fit(MODEL, (Z - 12).clip(lower=0), DESIGN, margins="ranks")


def test_cross_validation_scores_at_the_threshold():
    def candidate(model):
        return lambda z, sites: mj.fit(model, z, mj.censored(mj.pairwise(sites), 0.9))

    candidates = {"inverted": candidate(mj.Inverted(MODEL)), "max-stable": candidate(MODEL)}
    spoilt = Z.where(Z > 5, 1.0)
    tables = [mj.cross_validate(candidates, z, SITES, neighbours=1) for z in (Z, spoilt)]
    assert tables[0].index[0] == "max-stable"
    np.testing.assert_allclose(*(table["log_score"] for table in tables))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
def test_resampling_posteriors_and_studies_agree_with_the_sandwich(name):
    from tensorflow_probability.substrates.jax import distributions as tfd

    model, design = PROCESSES[name]
    z = mj.simulate(KEY, model, SITES, 1200)
    fit = mj.fit(model, z, design)
    error = float(fit.stderr["alpha"])
    for resampling in mj.bootstrap, mj.parametric_bootstrap:
        refits = resampling(KEY, fit, z, design, resamples=60)
        assert refits.stderr["alpha"] == pytest.approx(error, rel=0.3)
    posterior = mj.posterior(KEY, model, z, design, {"alpha": tfd.Uniform(0.1, 1.0)})
    low, high = posterior.conf_int()["alpha"]
    assert (high - low) / 3.92 == pytest.approx(error, rel=0.25)
    table = mj.study(KEY, model, {"only": design}, n=1200, repeats=60)
    assert table["estimate"].std() == pytest.approx(error, rel=0.3)
    assert table["estimate"].mean() == pytest.approx(0.6, abs=error / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "expected"),
    [(lambda m: m, (358.265, 1.58887, -5685288.21)), (mj.Inverted, (1046.080, 2, -5685336.95))],
    ids=["max-stable", "inverted"],
)
def test_the_australian_heat(process, expected, shared, monkeypatch):
    monkeypatch.setenv("MAXJAX_DATA", str(shared / "data/original"))
    series, sites = mj.datasets.australian_heat()
    model = process(mj.BrownResnick(mj.PowerVariogram(300.0, 1.5)))
    fit = mj.fit(model, series, mj.censored(mj.pairwise(sites), 0.98), margins="ranks")
    assert list(fit.params.values()) == pytest.approx(expected[:2], rel=1e-5)
    assert fit.log_likelihood == pytest.approx(expected[2], abs=0.01)
