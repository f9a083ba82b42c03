import numpy as np
import pandas as pd
import pytest

import maxjax as mj

FIGURES = ["bias", "sd", "rmse", "coverage", "efficiency", "overall_efficiency"]


def normal_study(random, repeats):
    """`wide` has twice the error in a, and shares most of its randomness with `narrow`."""
    white = random.normal(size=(2, repeats, 2))
    errors = {"narrow": white[0], "wide": (0.8 * white[0] + 0.6 * white[1]) * [2, 1] + [0, 0.5]}
    index = pd.MultiIndex.from_product(
        [errors, range(repeats), ["a", "b"]], names=["design", "repeat", "parameter"]
    )
    estimate = 10 + np.ravel(list(errors.values()))
    columns = {"truth": 10.0, "estimate": estimate, "converged": True}
    return index.to_frame(index=False).assign(**columns, lower=estimate - 1, upper=estimate + 1)


def test_figures_match_their_closed_forms():
    summary = mj.study_summary(normal_study(np.random.default_rng(0), 20_000))
    overall = (4 * 1.25) ** -0.25
    expected = {
        ("narrow", "a"): [0, 1, 1, 0.6827, 1, 1],
        ("wide", "a"): [0, 2, 2, 0.3829, 0.5, overall],
        ("wide", "b"): [0.5, 1, 1.25**0.5, 0.6247, 1.25**-0.5, overall],
    }
    for row, values in expected.items():
        errors = summary.loc[row, [f"{name}_error" for name in FIGURES]].to_numpy(float)
        assert (abs(summary.loc[row, FIGURES].to_numpy(float) - values) <= 3.5 * errors).all()


def test_monte_carlo_errors_match_the_spread_over_studies():
    random = np.random.default_rng(1)
    rows = [mj.study_summary(normal_study(random, 100)).loc["wide", "b"] for _ in range(150)]
    rows = pd.DataFrame(rows)
    for name in FIGURES:
        assert rows[f"{name}_error"].mean() == pytest.approx(rows[name].std(), rel=0.17)


def test_failures_are_counted_and_efficiency_uses_shared_repeats():
    table = normal_study(np.random.default_rng(2), 50)
    lost = (table["design"] == "wide") & (table["repeat"] < 10)
    table.loc[lost, ["converged", "estimate"]] = False, 1000.0
    summary, shared = mj.study_summary(table), mj.study_summary(table[table["repeat"] >= 10])
    assert summary[["repeats", "failed", "intervals"]].iloc[-1].tolist() == [40, 10, 40]
    pd.testing.assert_frame_equal(summary.loc["wide"][FIGURES], shared.loc["wide"][FIGURES])
    assert mj.study_summary(table, converged_only=False)["bias"].iloc[-1] > 100
    assert mj.study_summary(table.assign(converged=False))[FIGURES].isna().all(axis=None)


def test_reference_and_transform():
    table = normal_study(np.random.default_rng(3), 50)
    plain, turned = mj.study_summary(table), mj.study_summary(table, reference="wide")
    np.testing.assert_allclose(plain.loc["wide", "efficiency"], 1 / turned["efficiency"]["narrow"])
    logs = mj.study_summary(table, transform=np.log)
    assert logs["bias"].iloc[0] == pytest.approx(np.log(table["estimate"][:100:2] / 10).mean())
    np.testing.assert_array_equal(logs["coverage"], plain["coverage"])


def test_wrong_input_is_refused():
    table = normal_study(np.random.default_rng(4), 5)
    with pytest.raises(ValueError, match="reference must be one of 'narrow', 'wide'"):
        mj.study_summary(table, reference="other")
    with pytest.raises(ValueError, match="transform is not finite for a, b"):
        mj.study_summary(table.assign(truth=0.0), transform=np.log)
    with pytest.raises(ValueError, match="twice"):
        mj.study_summary(pd.concat([table, table]))
    with pytest.raises(ValueError, match="must be the result of study"):
        mj.study_summary(table.drop(columns="truth"))


def test_the_median_absolute_error_and_its_monte_carlo_error():
    errors = np.random.default_rng(0).standard_cauchy(10_000)
    table = pd.DataFrame({"repeat": range(len(errors)), "estimate": errors, "truth": 0.0})
    row = mj.study_summary(table.assign(design="d", parameter="p", converged=True)).iloc[0]
    # |Cauchy| has the median 1, and the density 1 / π there.
    assert row["median_absolute"] == pytest.approx(1, abs=0.05)
    assert row["median_absolute_error"] == pytest.approx(np.pi / 200, rel=0.3)
