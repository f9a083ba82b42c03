import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.studies.identity import ADDED_IN_2
from maxjax.studies.repeats import Repeats

KEY = jax.random.key(5)
SITES = np.array([(x, y) for y in range(3) for x in range(3)], dtype=float)
TRUTH = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
PAIRS = mj.pairwise(SITES)
VERSION_1 = Path(__file__).parent / "study_version_1"


def run(designs=None, key=KEY, truth=TRUTH, **options):
    options = {"n": 30, "repeats": 10, "guess": False} | options
    return mj.study(key, truth, designs or {"pairs": PAIRS}, **options)


def keys_of(repeat):
    return jax.random.split(jax.random.fold_in(KEY, repeat))


def data_of(repeat, sites=SITES):
    return mj.simulate(keys_of(repeat)[1], TRUTH, sites, 30)


@pytest.fixture(scope="module")
def table():
    return run()


@pytest.fixture
def done(monkeypatch):
    """The repeats that are really computed."""
    numbers, call = [], Repeats.__call__
    monkeypatch.setattr(Repeats, "__call__", lambda job, n: numbers.extend(n) or call(job, n))
    return numbers


def test_a_row_is_the_fit_to_that_repeats_data(table):
    assert " ".join(table).startswith("repeat design parameter truth estimate stderr converged")
    assert table["repeat"].tolist() == np.repeat(range(10), 2).tolist()
    fit, rows = mj.fit(TRUTH, data_of(9), PAIRS), table.tail(2).set_index("parameter")
    assert rows["truth"].to_dict() == {"range": 2.0, "smoothness": 1.0}
    assert rows["estimate"].to_dict() == pytest.approx(fit.params, rel=1e-4)
    assert rows["stderr"].to_dict() == pytest.approx(fit.stderr, rel=1e-3)
    np.testing.assert_allclose(rows[["lower", "upper"]], list(fit.conf_int().values()), rtol=1e-3)


def test_a_fit_stands_for_the_truth():
    fit = mj.fit(TRUTH, data_of(9), PAIRS)
    pd.testing.assert_frame_equal(run(truth=fit), run(truth=fit.model))


def test_intervals_cover_at_about_their_rate():
    summary = mj.study_summary(run(repeats=400))
    assert summary["coverage"].between(0.90, 0.98).all()


@pytest.mark.slow
def test_vecchia_intervals_cover_at_about_their_rate():
    design = mj.vecchia(np.random.default_rng(0).uniform(0, 4, (12, 2)), 3)
    summary = mj.study_summary(run({"Vecchia": design}, n=60, repeats=400))
    assert summary["coverage"].between(0.91, 0.98).all()


def test_a_simulator_and_estimators_of_ones_own(table):
    def by_hand(z):
        return {"range": z[0, 0], "smoothness": z[0, 1]}

    designs = {"pairs": PAIRS, "fit": lambda z: mj.fit(TRUTH, z, PAIRS), "by hand": by_hand}
    own = run(designs, repeats=3, simulator=lambda key, *where: mj.simulate(key, TRUTH, *where))
    estimates = {name: rows["estimate"].to_numpy() for name, rows in own.groupby("design")}
    np.testing.assert_allclose(estimates["pairs"], table["estimate"][:6], rtol=1e-9)
    np.testing.assert_allclose(estimates["fit"], estimates["pairs"], rtol=1e-4)
    np.testing.assert_allclose(estimates["by hand"][4:], data_of(2)[0, :2])


def test_a_repeat_that_fails_is_a_flagged_row(table, tmp_path):
    def unlucky(key, sites, n):
        z = np.array(mj.simulate(key, TRUTH, sites, n))
        return -z if key == keys_of(2)[1] else np.nan * z if key == keys_of(4)[1] else z

    with pytest.warns(mj.ConvergenceWarning, match="2 of 10 fits did not converge"):
        flagged = run(simulator=unlucky, out=tmp_path)
    bad = flagged["repeat"].isin([2, 4])
    assert flagged["converged"].tolist() == (~bad).tolist()
    assert flagged["status"][4].startswith("failed: The simulator's result must be positive")
    assert flagged["estimate"][bad].isna().all()
    pd.testing.assert_frame_equal(flagged[~bad], table[~bad], rtol=1e-9)
    with pytest.warns(mj.ConvergenceWarning):
        pd.testing.assert_frame_equal(run(simulator=unlucky, out=tmp_path), flagged)


def test_a_folder_is_continued(table, tmp_path, done):
    run(repeats=3, out=tmp_path / "new")
    (tmp_path / "new" / ".half-written.tmp").write_text("{")
    pd.testing.assert_frame_equal(run(out=tmp_path / "new"), table, check_exact=True)
    pd.testing.assert_frame_equal(run(repeats=2, out=tmp_path / "new"), table[:4], check_exact=True)
    assert done == list(range(10))


def test_a_version_1_folder_is_continued(table, tmp_path, done):
    folder = shutil.copytree(VERSION_1, tmp_path / "old")
    resumed = run(out=folder)
    assert done == [0, *range(3, 10)]
    pd.testing.assert_frame_equal(run(out=folder), resumed)
    assert len(done) == 8
    stored = json.loads((folder / "repeats-0000000-0000002.json").read_text())["figures"]
    assert resumed["estimate"][:2].tolist() + resumed["stderr"][:2].tolist() == stored[:4]
    pd.testing.assert_frame_equal(resumed[6:], table[6:])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": jax.random.key(6)}, "key"),
        ({"truth": mj.replace(TRUTH, range=2.0000001)}, "truth"),
        ({"designs": {"pairs": mj.pairwise(SITES, cutoff=2)}}, "designs"),
        ({"designs": {"pairs": mj.pairwise(1.0001 * SITES)}}, "designs"),
        ({"designs": {"pairs": mj.LeastSquares(PAIRS)}}, "designs"),
        ({"designs": lambda key: {"pairs": PAIRS}}, "redrawing of sites"),
        ({"simulator": lambda key, sites, n: np.ones((n, 9))}, "simulator"),
        ({"n": 31}, "n"),
        ({"fixed": "range"}, "free parameters"),
        ({"bounds": {"range": (1, 5)}}, "bounds"),
        ({"starts": 2}, "starts"),
        ({"sensitivity": "outer"}, "sensitivity"),
        ({"level": 0.9}, "level"),
    ],
)
def test_another_studys_folder_is_refused(tmp_path, change, named):
    with pytest.raises(ValueError, match=rf"different study, which differs in: {named}\b"):
        run(out=shutil.copytree(VERSION_1, tmp_path / "old"), **change)


def ranked(alpha):
    return lambda key, *where: mj.rank_frechet(
        mj.simulate(key, mj.replace(TRUTH, range=alpha), *where)
    )


def as_version_1(folder):
    """Without what version 2 added."""
    for path in folder.iterdir():
        content = json.loads(path.read_text())
        if path.name == "study.json":
            content["study"] = {k: v for k, v in content["study"].items() if k not in ADDED_IN_2}
            content["version"] = 1
        del content["adopted" if path.name == "study.json" else "study"]
        path.write_text(json.dumps(content))


def with_errors(sensitivity):
    return {"pairs": PAIRS, "own": lambda z: mj.fit(TRUTH, z, PAIRS, sensitivity=sensitivity)}


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"simulator": ranked(2.0)}, {"simulator": ranked(3.0)}),
        ({"designs": with_errors("hessian")}, {"designs": with_errors("outer")}),
    ],
)
def test_a_change_that_leaves_sums_or_estimates_alone_is_seen(tmp_path, first, second, old):
    begun = run(repeats=2, out=tmp_path, **first)
    if old:
        as_version_1(tmp_path)
    with pytest.raises(ValueError, match="holds a different study"):
        run(repeats=3, out=tmp_path, **second)
    pd.testing.assert_frame_equal(run(repeats=3, out=tmp_path, **first)[: len(begun)], begun)


@pytest.mark.parametrize("old", [[], ["theirs"], ["ours", "theirs"]])
def test_a_batch_from_another_study_is_refused(table, tmp_path, old):
    run(repeats=8, out=tmp_path / "ours", batch_size=8)
    run(key=jax.random.key(6), out=tmp_path / "theirs", batch_size=8)
    for name in old:
        as_version_1(tmp_path / name)
    copy = shutil.copy(tmp_path / "theirs/repeats-0000008-0000009.json", tmp_path / "ours")
    with pytest.raises(ValueError, match="0000009.json is from a different study"):
        run(out=tmp_path / "ours")
    Path(copy).unlink()
    pd.testing.assert_frame_equal(run(out=tmp_path / "ours"), table)


def test_a_version_2_folder_is_continued(table, tmp_path, done):
    resumed = run(out=shutil.copytree(VERSION_1.with_name("study_version_2"), tmp_path / "old"))
    assert done == list(range(5, 10))
    np.testing.assert_allclose(resumed["estimate"], table["estimate"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("study.json", None, "is not a study's folder"),
        ("study.json", "[", "is damaged"),
        ("study.json", '{"format": "maxjax.study", "version": 99}', "newer.*Upgrade maxjax"),
        ("study.json", '{"format": "maxjax.study", "version": 1}', "is damaged"),
        ("repeats-0000000-0000002.json", '{"repeats": [0], "figures": []}', "Delete it"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, name, text, message):
    path = shutil.copytree(VERSION_1, tmp_path / "old") / name
    path.unlink() if text is None else path.write_text(text)
    with pytest.raises(ValueError, match=message):
        run(out=path.parent)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"designs": PAIRS}, "designs must map names to designs"),
        ({"designs": {"a": SITES}}, "must be a Design, a LeastSquares or a function"),
        ({"designs": {"a": PAIRS, "b": mj.pairwise(SITES[1:])}}, "different sites"),
        ({"designs": {"a": mj.LeastSquares(PAIRS, "mean")}}, "statistic must be"),
        ({"designs": {"a": PAIRS, "b": lambda z: {"range": 1}}}, "with range, smoothness"),
        ({"truth": TRUTH.variogram}, "truth must be a family"),
        ({"repeats": 0}, "repeats must be a whole number"),
        ({"simulator": TRUTH}, "simulator must be a function"),
        ({"simulator": lambda key, sites, n: np.ones((2, 9))}, "has 2 replicates, but n is 30"),
        ({"level": 95}, "level must lie between"),
        ({"fixed": ["range", "smoothness"]}, "no parameter free"),
    ],
)
def test_wrong_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        run(**change)


@pytest.mark.slow
def test_the_batch_size_does_not_matter(table):
    pd.testing.assert_frame_equal(run(batch_size=3), table, rtol=1e-9)


@pytest.mark.slow
def test_redrawn_sites_with_least_squares_and_a_matrix_parameter():
    truth = mj.Smith(np.array([[2.0, 0.5], [0.5, 1.0]]))

    def designs(key):
        design = mj.pairwise(5 * jax.random.uniform(key, (12, 2)), cutoff=3.0)
        return {"pairs": design, "madogram": mj.LeastSquares(design)}

    assert len({designs(keys_of(repeat)[0])["pairs"].n_terms for repeat in range(8)}) > 3
    rows = run(designs, truth=truth, repeats=8, guess=True).query("repeat == 7")
    assert rows["truth"].tolist() == [2.0, 0.5, 1.0] * 2
    design = designs(keys_of(7)[0])["pairs"]
    z = mj.simulate(keys_of(7)[1], truth, design.sites, 30)
    fits = mj.fit(truth, z, design), mj.fit_least_squares(truth, z, design)
    np.testing.assert_allclose(rows["estimate"], np.ravel([f.estimates for f in fits]), atol=1e-3)
    np.testing.assert_allclose(rows["stderr"][:3], list(fits[0].stderr.values()), rtol=1e-3)
