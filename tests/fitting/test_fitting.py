import json

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import maxjax as mj
from maxjax.fitting.composite import maximise
from maxjax.likelihood.scores import Likelihood
from maxjax.optimise import progress
from maxjax.optimise.coordinates import Free
from maxjax.optimise.plan import make_plan
from maxjax.space import labelled, unlabelled

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")


@pytest.fixture(scope="module")
def best(corner, power):
    return mj.fit(power, corner[0], corner[2])


def height(model, z, design, **values):
    return float(mj.log_likelihood(mj.replace(model, **values), z, design))


def test_agrees_with_a_search_that_uses_no_derivative(corner, power, best):
    z, _, design = corner
    found = optimize.minimize(
        lambda x: -height(power, z, design, range=x[0], smoothness=x[1]),
        [1.0, 1.0],
        method="Nelder-Mead",
        bounds=[(0.01, 10), (0.01, 2)],
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    assert best.status is mj.Status.CONVERGED and best.converged is True
    assert best.names == ("range", "smoothness")
    np.testing.assert_allclose(best.estimates, found.x, rtol=1e-4)
    assert best.log_likelihood == pytest.approx(-found.fun, abs=1e-6)
    assert best.log_likelihood == pytest.approx(height(best.model, z, design), abs=1e-8)
    assert best.n_steps <= 12


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
@pytest.mark.parametrize("start", [(1e-6, 2.0), (1e8, 2.0), (1e8, 0.01), (1.0, 1e-4)])
def test_any_start_and_any_unit_of_distance(corner, best, start, unit):
    z, sites, _ = corner
    fit = mj.fit(mj.BrownResnick(mj.PowerVariogram(*start)), z, mj.pairwise(sites * unit))
    assert fit.status is mj.Status.CONVERGED
    np.testing.assert_allclose(fit.estimates / [unit, 1], best.estimates, rtol=1e-4)
    np.testing.assert_allclose(np.diag(fit.cov) / [unit**2, 1], np.diag(best.cov), rtol=1e-3)


@pytest.mark.parametrize("start", [(1e4, 2.0), (30.0, 0.05), (0.3, 2.0)])
def test_the_ascent_alone_recovers_from_a_poor_start(corner, power, best, start):
    z, _, design = corner
    starts = [dict(zip(best.names, start, strict=True))]
    np.testing.assert_allclose(mj.fit(power, z, design, starts=starts).by_start, best.by_start[0])


def test_a_number_of_starts(corner, power, best):
    fit = mj.fit(power, corner[0], corner[2], starts=2)
    np.testing.assert_allclose(fit.by_start, [best.log_likelihood] * 2, atol=1e-5)
    assert "2, of which 2 reached" in fit.summary()


def test_errors_follow_their_definitions(corner, best):
    z, _, design = corner
    steps = 1e-4 * np.eye(2)

    def at(shift, data=z):
        values = dict(zip(best.names, best.estimates + shift, strict=True))
        return height(best.model, data, design, **values)

    hessian = np.array(
        [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    ) / (4e-8)
    alone = [np.where(np.arange(len(z))[:, None] == row, z, np.nan) for row in range(len(z))]
    scores = np.array([[(at(a, row) - at(-a, row)) / 2e-4 for a in steps] for row in alone])
    variability, inverse = len(z) * np.cov(scores.T), np.linalg.inv(-hessian)
    np.testing.assert_allclose(best.sensitivity, -hessian, rtol=1e-5)
    np.testing.assert_allclose(best.variability, variability, rtol=1e-5)
    np.testing.assert_allclose(best.cov, inverse @ variability @ inverse, rtol=1e-4)
    clic = 2 * np.trace(variability @ inverse) - 2 * best.log_likelihood
    assert best.clic == pytest.approx(clic, abs=1e-2)
    result = mj.godambe(best.model, z, design)
    assert result.names == best.names
    np.testing.assert_allclose(result.cov, best.cov, rtol=1e-8)


def test_an_empty_replicate_is_not_counted(corner, power):
    z, _, design = corner
    gappy = np.where(np.arange(len(z))[:, None] < 2, z, np.nan)
    with pytest.warns(mj.StandardErrorWarning, match="at least 3 replicates, and the data have 2"):
        fit = mj.fit(power, gappy, design)
    assert fit.converged and np.isfinite(fit.estimates).all()
    assert np.isnan(fit.cov).all() and np.isnan(fit.clic)
    assert "No standard errors" in fit.summary()
    with pytest.warns(mj.StandardErrorWarning, match="at least 3 replicates"):
        assert np.isnan(mj.godambe(fit.model, gappy, design).cov).all()


def test_the_scale_of_the_weights_changes_nothing(corner, power, best):
    z, sites, design = corner
    for weight in (1e-9, 1e9):
        weighted = mj.Design(sites, design.subsets, np.full(design.n_terms, weight))
        fit = mj.fit(power, z, weighted)
        np.testing.assert_allclose(fit.estimates, best.estimates, rtol=1e-4)
        np.testing.assert_allclose(fit.cov, best.cov, rtol=1e-3)


def test_intervals_hold_only_allowed_values(corner, power, best):
    lower, upper = best.conf_int()["range"]
    factor = np.exp(stats.t.ppf(0.975, 59) * best.stderr["range"] / best.params["range"])
    np.testing.assert_allclose([lower, upper], best.params["range"] * factor ** np.array([-1, 1]))
    wide = mj.fit(power, np.where(np.arange(60)[:, None] < 4, corner[0], np.nan), corner[2])
    intervals = wide.conf_int(1 - 1e-14)
    assert intervals["range"][0] > 0 and intervals["smoothness"][0] > 0
    assert intervals["smoothness"][1] == 2
    with pytest.raises(ValueError, match="level"):
        best.conf_int(95)


def test_a_bound_is_reached_and_reported(corner, power, best):
    z, _, design = corner
    limit = 0.8 * best.params["smoothness"]
    fit = mj.fit(power, z, design, bounds={"smoothness": (None, limit)})
    held = mj.fit(mj.replace(power, smoothness=limit), z, design, fixed="smoothness")
    assert fit.status is mj.Status.AT_BOUND and fit.converged
    assert fit.params["smoothness"] == limit and np.isnan(fit.stderr["smoothness"])
    assert held.names == ("range",) and held.model.variogram.smoothness == limit
    assert fit.params["range"] == pytest.approx(held.params["range"], rel=1e-4)
    assert fit.stderr["range"] == pytest.approx(held.stderr["range"], rel=1e-3)
    assert "At a bound (smoothness)" in fit.summary() and "fixed" in held.summary()
    loose = mj.fit(power, z, design, bounds={"smoothness": (limit, None)})
    np.testing.assert_allclose(loose.estimates, best.estimates, rtol=1e-4)


def test_a_closed_end_is_reached(corner, power):
    # Near neighbours are made alike, and all others independent: no power is steep enough.
    z, sites, design = corner
    noise = np.exp(0.05 * np.random.default_rng(0).normal(size=z.shape))
    twins = np.column_stack([np.arange(16) // 2 + 0.3 * (np.arange(16) % 2), np.zeros(16)])
    data = np.repeat(-1 / np.log(np.random.default_rng(1).random((60, 8))), 2, axis=1) * noise
    fit = mj.fit(power, data, mj.pairwise(twins))
    assert fit.status is mj.Status.AT_BOUND and fit.params["smoothness"] == 2


@pytest.mark.parametrize("smoothness", [1.0, 2.0])
def test_one_distance_does_not_identify_two_parameters(corner, power, smoothness):
    z, sites, design = corner
    lags = np.diff(sites.to_numpy()[design.subsets], axis=1)[:, 0]
    nearest = mj.Design(sites, design.subsets, np.linalg.norm(lags, axis=1) == 2)
    with pytest.warns(mj.ConvergenceWarning, match="Not identified"):
        fit = mj.fit(mj.replace(power, smoothness=smoothness), z, nearest)
    assert fit.status is mj.Status.NOT_IDENTIFIED and not fit.converged
    assert np.isnan(fit.cov).all() and "Not identified" in fit.summary()


def test_a_drift_to_a_limit_is_not_identified(corner, power):
    # Neighbours are independent and diagonal ones alike, so the smoothness goes to zero.
    z, sites, design = corner
    lags = np.linalg.norm(np.diff(sites.to_numpy()[design.subsets], axis=1)[:, 0], axis=1)
    board = (sites.x + sites.y).to_numpy().astype(int) % 2
    alike = np.where(board, z[:, :1], z[::-1, :1])
    alike = alike * np.exp(0.3 * np.random.default_rng(3).normal(size=z.shape))
    with pytest.warns(mj.ConvergenceWarning, match="Not identified"):
        fit = mj.fit(power, alike, mj.Design(sites, design.subsets, lags < 1.5))
    assert fit.params["smoothness"] < 0.05


def test_running_out_of_steps_is_reported(corner, power):
    with pytest.warns(mj.ConvergenceWarning, match="ran out of steps"):
        fit = mj.fit(power, corner[0], corner[2], max_steps=3)
    assert fit.status is mj.Status.STEP_LIMIT and not fit.converged and fit.n_steps == 3
    assert "not converged" in fit.summary()


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_users_optimizer(corner, power, best, optimizer):
    fit = mj.fit(power, corner[0], corner[2], optimizer=optimizer)
    assert fit.converged
    np.testing.assert_allclose(fit.estimates, best.estimates, rtol=1e-4)


def test_a_second_fit_of_the_same_shape_compiles_nothing(corner, power):
    z, sites, design = corner
    mj.fit(power, z, design, bounds={"range": (0.1, 9)}, starts=[{"range": 2}])
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        other = mj.pairwise((3 * sites).rename(index=lambda name: f"new {name}"))
        model = mj.replace(power, range=2)
        fit = mj.fit(model, z[::-1], other, bounds={"range": (1, 70.0)}, starts=[{"smoothness": 1}])
        fit.summary()
        assert fit.converged and events == []
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_under_jit_and_vmap(corner, power, best):
    z, _, design = corner
    batch = np.stack([z, z[:, ::-1] ** 1.1, -z])

    def fit(z):
        return mj.fit(power, z, design, starts=2)

    traced = jax.jit(jax.vmap(fit))
    assert "callback" not in str(jax.make_jaxpr(traced)(batch))
    fits = traced(batch)
    assert fits.status.tolist() == [mj.Status.CONVERGED, mj.Status.CONVERGED, mj.Status.NOT_FINITE]
    assert fits.converged.tolist() == [True, True, False]
    for i, single in enumerate([best, fit(batch[1])]):
        assert fits.params["range"][i] == pytest.approx(single.params["range"], rel=1e-4)
        assert fits.stderr["range"][i] == pytest.approx(single.stderr["range"], rel=1e-3)
    assert "converged" in jax.tree.map(lambda leaf: leaf[0], fits).summary()
    with pytest.raises(ValueError, match="one concrete fit"):
        fits.summary()
    covs = jax.vmap(lambda z: mj.godambe(best.model, z, design).cov)(batch)
    np.testing.assert_allclose(covs[0], best.cov, rtol=1e-8)
    assert np.isnan(covs[2]).all()


def test_the_core_can_skip_the_guess_and_the_errors(corner, power, best):
    z, _, design = corner
    likelihood = Likelihood(Free(power), z, unlabelled(design))
    fit = maximise(likelihood, make_plan(likelihood.free, None, None, 300), None, guess=False)
    np.testing.assert_allclose(fit.estimates, best.estimates, rtol=1e-4)
    assert fit.converged and np.isnan(fit.cov).all()


def test_only_a_long_fit_shows_progress(corner, power, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", np.inf)
    mj.fit(power, corner[0], corner[2])
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    mj.fit(power, corner[0], corner[2], progress=False)
    assert capsys.readouterr().err == ""
    mj.fit(power, corner[0], corner[2])
    assert "Fitting" in capsys.readouterr().err


def test_fingerprints_follow_values_and_not_labels(corner, power, best):
    z, sites, design = corner
    table = pd.DataFrame(z, columns=sites.index).iloc[:, ::-1]
    same, other = mj.fit(power, table, design), mj.fit(power, z * 1.01, mj.pairwise(2 * sites))
    for name in ("data_fingerprint", "design_fingerprint"):
        first, second, third = (
            getattr(fit.internals.provenance, name) for fit in (best, same, other)
        )
        assert first == second != third


def test_summaries(corner, power, best):
    text = best.summary()
    assert f"{best.params['range']:.6g}" in text and f"{best.clic:.1f}" in text
    assert "60 replicates at 16 sites" in text and str(text) == repr(text)
    marked = mj.fit(power, corner[0], labelled(corner[2], "<script>"))
    assert "<table>" in marked._repr_html_() and "<script>" not in marked._repr_html_()
    assert json.loads(json.dumps(best.to_dict(), allow_nan=False))["params"] == best.params
    with pytest.raises(AttributeError):
        best.clic = 0.0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "sill"}, "no parameter 'sill'"),
        ({"fixed": {"range": 3}}, "fixed must list names"),
        ({"fixed": ["range", "smoothness"]}, "no parameter free"),
        ({"bounds": {"sill": (0, 1)}}, "no parameter 'sill'"),
        ({"bounds": {"range": (2, 1)}}, "low < high"),
        ({"bounds": {"range": (np.nan, 1)}}, "low < high"),
        ({"bounds": {"range": 3}}, r"\(low, high\)"),
        ({"bounds": [(0, 1)]}, "must be a dict"),
        ({"bounds": {"smoothness": (3, 4)}}, "leave no room for smoothness"),
        ({"bounds": {"range": (3, 4)}, "fixed": "range"}, "outside its bounds"),
        ({"starts": 0}, "starts must be"),
        ({"starts": [3.0]}, "A start must be"),
        ({"starts": [{"smoothness": 3}]}, "smoothness of"),
        ({"starts": [{"range": 3}], "fixed": "range"}, "which is fixed"),
        ({"sensitivity": "fisher"}, "sensitivity must be"),
        ({"optimizer": "BFGS"}, "Optax"),
        ({"max_steps": 0}, "max_steps"),
        ({"margins": "gev"}, "fit_gev"),
    ],
)
def test_bad_options_are_named(corner, power, options, message):
    with pytest.raises(ValueError, match=message):
        mj.fit(power, corner[0], corner[2], **options)


def test_lowers_for_a_gpu(corner, power):
    z, _, design = corner
    fit = jax.jit(lambda z: mj.fit(power, z, design, sensitivity="outer").cov)
    assert jax.export.export(fit, platforms=["cuda"])(z).out_avals[0].shape == (2, 2)


def test_maxima_that_were_never_transformed_draw_a_warning(corner, power):
    z, _, design = corner
    with pytest.raises(mj.MarginsWarning, match="do not look unit Fréchet"):
        mj.fit(power, 30 + 8 * np.log(z), design)


def test_a_fit_stands_for_its_model(corner, best):
    z, _, design = corner
    np.testing.assert_allclose(mj.fit(best, z, design).estimates, best.estimates, rtol=1e-4)
    np.testing.assert_allclose(mj.godambe(best, z, design).cov, best.cov, rtol=1e-8)
    assert mj.log_likelihood(best, z, design) == pytest.approx(best.log_likelihood)
    with pytest.raises(ValueError, match="must be a family"):
        mj.fit(best.model.variogram, z, design)
