"""What a released commit promised: its calls, its saved fits, its draws and its study folders.

Each folder beside this file was written by the commit that names it. Never regenerate one.
"""

import functools
import inspect
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import maxjax as mj

RELEASED = Path(__file__).with_name("01cfd81")
SIGNATURES, FITS, DRAWS = (
    json.loads((RELEASED / f"{name}.json").read_text("utf-8"))
    for name in ("signatures", "expected", "draws")
)
COMMANDS = json.loads((RELEASED / "flags.json").read_text("utf-8"))


def broken_calls(name, released):
    """How a call that suited the released signature could fail today."""
    found = functools.reduce(getattr, name.split("."), mj)
    if released is None:
        return []
    now = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
    by_name, faults = {p.name: p for p in now}, []
    for place, (argument, kind, optional) in enumerate(released):
        if (today := by_name.get(argument)) is None:
            faults.append(f"{argument} is gone")
        elif kind != "KEYWORD_ONLY" and (
            today.kind.name != kind or (kind != "VAR_KEYWORD" and now.index(today) != place)
        ):
            faults.append(f"{argument} has moved")
        elif optional and today.default is today.empty and not kind.startswith("VAR"):
            faults.append(f"{argument} has lost its default")
    old = {argument for argument, _, _ in released}
    required = (p for p in now if p.default is p.empty and not p.kind.name.startswith("VAR"))
    return faults + [f"{p.name} is new and required" for p in required if p.name not in old]


def test_signatures_accept_the_same_calls():
    faults = {name: broken_calls(name, released) for name, released in SIGNATURES.items()}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize("command", COMMANDS)
def test_flags_are_still_offered(command, capsys):
    from maxjax.cli import main

    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = {word.strip(",") for word in capsys.readouterr().out.split()}
    assert set(COMMANDS[command]) - offered == set()


def assert_as_released(fit, expected):
    def same(found, wanted):
        np.testing.assert_allclose(found, np.array(wanted, dtype=float), rtol=1e-9)

    assert set(fit.names) == set(expected["params"]) and fit.status == expected["status"]
    for name in fit.names:
        same(fit.params[name], expected["params"][name])
        same(fit.stderr[name], expected["stderr"][name])
        (low, high), (old_low, old_high) = fit.conf_int()[name], expected["conf_int"][name]
        if old_low is None:
            assert np.isnan(low) and np.isnan(high)
        else:
            assert low <= old_low + 1e-9 and old_high - 1e-9 <= high
            assert high - low < 1.1 * (old_high - old_low)
    for figure in ("log_likelihood", "clic", "n_replicates"):
        same(getattr(fit, figure), expected[figure])
    ends = fit.sites.take([0, len(fit.sites) - 1])
    same(fit.model.extremal_coefficient(ends), expected["extremal_coefficient"])
    if "return_level_50" in expected:
        same(fit.margins.stderr, expected["margins_stderr"])
        trend = fit.margins.loc.ndim == 2
        margins = fit.margins.at(time={"year": 2030}) if trend else fit.margins
        same(margins.return_level(50), expected["return_level_50"])
    assert "Estimate" in fit.summary() and fit.to_dict()["status"] == fit.status.label


@pytest.mark.parametrize("file", FITS)
def test_saved_fits_open_with_the_same_values(file, tmp_path):
    fit = mj.load(RELEASED / file)
    assert_as_released(fit, FITS[file])
    fit.save(tmp_path / file)
    assert_as_released(mj.load(tmp_path / file), FITS[file])


@pytest.mark.parametrize("case", DRAWS)
def test_a_key_gives_the_same_draws(case):
    model, count = case.removesuffix(" sites").split(" at ")
    model = eval(model, {name: getattr(mj, name) for name in mj.__all__})
    fields = mj.simulate(jax.random.key(0), model, np.arange(float(count)), 3)
    np.testing.assert_allclose(fields[-1, :5], DRAWS[case], rtol=1e-7)


def released_study(out, repeats):
    sites = np.array([(x, y) for y in range(3) for x in range(3)], dtype=float)
    truth, pairs = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0)), mj.pairwise(sites)
    estimators = {
        "pairs": pairs,
        "own": lambda z: {"range": np.median(z), "smoothness": np.median(1 / z)},
    }

    def simulator(key, sites, n):
        return mj.simulate(key, truth, sites, n)

    options = {"simulator": simulator, "bounds": {"range": (0.1, 50)}, "guess": False}
    return mj.study(jax.random.key(7), truth, estimators, n=30, repeats=repeats, out=out, **options)


def test_a_study_folder_opens_and_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "old")
    stored = json.loads((folder / "repeats-0000000-0000002.json").read_text())["figures"]
    stored = np.array(stored, dtype=float).reshape(3, 2, 4, 2)
    resumed, afresh = released_study(folder, 5), released_study(None, 5)
    for k, figure in enumerate(["estimate", "stderr"]):
        np.testing.assert_array_equal(resumed[figure][:12], stored[:, :, k].ravel())
        np.testing.assert_allclose(resumed[figure], afresh[figure], rtol=1e-6)
