import json
import os
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import maxjax as mj

VERSION_1 = Path(__file__).with_name("fit_version_1.json")


class Mine(mj.IsotropicVariogram):
    slope: float = mj.positive()
    options: tuple = eqx.field(static=True, default=("linear", 2, None, float("inf")))

    def at_distance(self, h):
        return self.slope * h


@pytest.fixture
def fit():
    return mj.load(VERSION_1)


def test_a_version_1_file_is_still_read(fit, corner):
    z, sites, design = corner
    assert fit.status is mj.Status.AT_BOUND and fit.params["smoothness"] == 0.5
    assert np.isnan(fit.stderr["smoothness"]) and fit.sites.names == tuple(sites.index)
    again = mj.log_likelihood(fit.model, z, mj.pairwise(fit.sites))
    assert again == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_a_round_trip_changes_nothing(corner, power, tmp_path):
    fit = mj.fit(power, corner[0], corner[2], sensitivity="outer")
    fit.save(tmp_path / "fit.json")
    loaded = mj.load(str(tmp_path / "fit.json"))
    assert (
        eqx.tree_equal(loaded.model, fit.model)
        and loaded.internals.provenance == fit.internals.provenance
    )
    assert loaded.summary() == fit.summary() and loaded.to_dict() == fit.to_dict()
    np.testing.assert_array_equal(loaded.variability, fit.variability)
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)


def test_two_step_margins_are_saved_along(fit, corner, tmp_path):
    margins = mj.fit_gev(np.log(corner[0]))
    fit.save(tmp_path / "fit.json", margins=margins)
    np.testing.assert_array_equal(mj.load(tmp_path / "fit.json").margins.loc, margins.loc)


def test_a_users_kernel_needs_its_class(fit, tmp_path):
    model = mj.BrownResnick(Mine(2.0))
    eqx.tree_at(lambda fit: fit.model, fit, model).save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match=r"classes=\[Mine\]"):
        mj.load(tmp_path / "fit.json")
    assert eqx.tree_equal(mj.load(tmp_path / "fit.json", classes=[Mine]).model, model)


def test_what_json_cannot_hold_is_named(fit, tmp_path):
    model = mj.BrownResnick(Mine(2.0, (np.exp,)))
    with pytest.raises(ValueError, match="fit.model.variogram.options"):
        eqx.tree_at(lambda fit: fit.model, fit, model).save(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 99', "newer.*version 99"),
        ('"version": 1', '"version": "one"', "damaged: its version"),
        ("maxjax.PowerVariogram", "maxjax.Future", "newer.*maxjax.Future"),
        ('"maxjax.fit"', '"other"', "not a saved fit"),
        ('{"format"', '"format"', "not JSON"),
        ("maxjax.PowerVariogram", "collections.Counter", "not part of maxjax"),
        ('"smoothness": {', '"power": {', "damaged"),
        ('"array": [0.5]', '"array": [2.5]', "smoothness of"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "fit.json").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        mj.load(tmp_path / "fit.json")
