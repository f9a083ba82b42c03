import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.assess import tails

SITES, MODEL = np.array([0.0, 1.0, 3.0, 7.0]), mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
Z = np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, 20_000))
THETA = float(MODEL.extremal_coefficient(SITES[:2]))


def test_chi_and_eta_are_counts_and_the_models_have_their_closed_forms():
    models = [MODEL, mj.Inverted(MODEL), mj.Pareto(MODEL)]
    table = mj.tail_dependence(Z, SITES, [0.9, 0.98], models=models)
    row = table.query("threshold == 0.98").iloc[0]
    both = (Z[:, :2] > np.quantile(Z[:, :2], 0.98, axis=0)).all(axis=1).mean()
    assert (row.chi, row.eta) == pytest.approx((both / 0.02, np.log(0.02) / np.log(both)))
    assert row["chi[BrownResnick]"] == pytest.approx(2 - (1 - 0.98**THETA) / 0.02)
    assert (row["chi[Pareto]"], row["eta[Inverted]"]) == pytest.approx((2 - THETA, 1 / THETA))
    assert table["chi[BrownResnick]"].between(table.chi_lower, table.chi_upper).mean() > 0.8


def test_bands_match_the_scatter_and_count_years_not_days():
    tables = [mj.tail_dependence(part, SITES, 0.9).iloc[0] for part in np.split(Z, 50)]
    found = pd.DataFrame(tables)
    errors = found.chi * np.log(found.chi / found.chi_lower) / 1.96
    assert errors.mean() == pytest.approx(found.chi.std(), rel=0.25)
    days = pd.DataFrame(Z[:7305], pd.date_range("2001", "2020-12-31"))
    once, repeated = (mj.tail_dependence(days.loc[days.index.repeat(k)], SITES) for k in (1, 4))
    np.testing.assert_allclose(repeated.chi_lower, once.chi_lower, rtol=0.02)


def test_bins_pool_their_pairs_however_many_are_held_at_once(monkeypatch):
    pairs = mj.tail_dependence(Z, SITES)
    monkeypatch.setattr(tails, "_CELLS", 2 * len(Z))
    pooled = mj.tail_dependence(Z, SITES, bins=[0, 3, 7])
    np.testing.assert_allclose(pooled.chi, pairs.chi.groupby(pairs.distance > 3).mean())


def test_a_threshold_among_dry_days_is_pointed_out():
    rain = np.maximum(Z - [30, 0, 0, 0], 0)
    with pytest.warns(mj.MaxjaxWarning, match="dry days"):
        table = mj.tail_dependence(rain, SITES)
    assert table.chi.isna().tolist() == [True] * 3 + [False] * 3
    with pytest.raises(ValueError, match="probabilities"):
        mj.tail_dependence(Z, SITES, 95)
