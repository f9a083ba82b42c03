import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import maxjax as mj
from maxjax import cli
from maxjax.cli.arguments import parser
from maxjax.cli.choices import FAMILIES, KERNELS, build_design, build_model

NAMES = pd.Index(list("abcdefgh"), name="site")
SITES = pd.DataFrame(np.indices((2, 4)).reshape(2, -1).T * 10.0, NAMES, ["x", "y"])
PLOTS = {"design", "coefficients", "directions", "contours", "group_maxima", "margins"}
PLOTS |= {"return_levels"}


@pytest.fixture(autouse=True)
def files(run):
    values = np.random.default_rng(0).gumbel(30, 5, (40, 8))
    pd.DataFrame(values, pd.Index(range(1981, 2021), name="year"), NAMES).to_csv("maxima.csv")
    SITES.to_csv("sites.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--sites"),
        ("--sites absent.csv", "absent.csv"),
        ("--sites maxima.csv", "x and y"),
        ("--sites sites.csv --model gaussian", "invalid choice"),
        ("--sites sites.csv --fix sill=1", "no parameter 'sill'"),
        ("--sites sites.csv --fix smoothness=3", "(0, 2]"),
        ("--sites sites.csv --fix smoothness", "smoothness=1"),
        ("--sites sites.csv --order 6", "at most 5"),
        ("--sites sites.csv --likelihood pairwise --cutoff 1", "cutoff"),
        ("--sites sites.csv --cutoff 20", "--cutoff does not apply"),
        ("--sites sites.csv --days 5", "--days does not apply"),
        ("--sites sites.csv --model schlather --kernel power", "needs a correlation"),
        ("--sites sites.csv --margins rank --loc x", "--loc does not apply"),
        ("--sites sites.csv --loc height", "height"),
        ("--sites sites.csv --out no/fit.json", "folder"),
        ("--sites sites.csv --table sites.csv", "overwritten"),
    ],
)
def test_errors_are_short(run, options, message):
    code, out, err = run(f"fit maxima.csv {options}")
    assert code in (1, 2) and not out and message in err and len(err.splitlines()) <= 2


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("year,d\n2001,-9999\n2002,5\n", "Pass --missing=-9999 if it is, or --missing='' to"),
        ("year,d\n2001,5\n2002,mask=1\n", "'mask=1' is not a finite number"),
        ("year,d\n2001,5\n2002,mask=1\n", "pass --missing='mask=1'."),
        ("date,d\n01/02/2001,5\n", "Pass --day-first or --month-first."),
        ("year;d\n2001;1,234\n", "Pass --decimal=',' or --decimal='.'."),
        ("year,site,u,v\n2001,d,1,2\n", "with --variable, among 'u', 'v'."),
    ],
)
@pytest.mark.parametrize("others", ["", "maxima.csv"])
def test_messages_name_flags_and_keep_the_users_text(run, tmp_path, text, advice, others):
    (tmp_path / "my  shape=1.csv").write_text(text)
    error = run(f"fit --sites sites.csv {others}", "my  shape=1.csv")[2]
    assert advice in error and "my  shape=1.csv" in error


def test_warnings_name_flags(run):
    grid = xr.DataArray(np.ones((2, 2, 2)), {"year": [1, 2], "y": [0, 1], "x": [0, 1]})
    grid.to_dataset(name="rain").assign(lsm=grid[0].drop_vars("year")).to_netcdf("grid.nc")
    assert "To apply it pass --mask='lsm'." in run("fit grid.nc --days 2")[2]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_kernel_can_be_chosen(family):
    correlations = [name for name in KERNELS if name != "power" and FAMILIES[family].kernel]
    for extra in ["", *(f"--kernel {name} --nugget --anisotropic" for name in correlations)]:
        options = parser().parse_args(f"fit data --model {family} {extra}".split())
        model = build_model(options, mj.Sites(SITES))
        assert type(model).__name__.lower() == family.replace("_", "")
        assert ("nugget" in mj.parameters(model)) == bool(extra)
        assert build_design(options, mj.Sites(SITES)).order <= (model.max_order or 5)


def test_months_wrap_around_the_year():
    assert parser().parse_args(["fit", "data", "--months", "11-2,6"]).months == [11, 12, 1, 2, 6]


@pytest.mark.slow
def test_demo_recovers_the_truth_and_caches_its_code(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "MAXJAX_CACHE"))}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    command = [sys.executable, "-m", "maxjax", "demo"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    assert "simulated" in done.stdout
    for line in done.stdout.splitlines()[-7:]:
        truth, estimate, error = map(float, line.split()[1:])
        assert abs(estimate - truth) < 3 * error < abs(truth)
    assert list(tmp_path.glob("**/maxjax/kernels/*"))


def test_compile_leaves_nothing_for_a_fit_to_compile(
    tmp_path, monkeypatch, capsys, compiles, swiss
):
    monkeypatch.setenv("MAXJAX_CACHE", str(tmp_path))
    monkeypatch.setattr("maxjax.compute.compilation._loaded", {})
    assert cli.main(["compile", "--model", "schlather", "--kernel", "cauchy", "--order", "2"]) == 0
    assert str(tmp_path) in capsys.readouterr().out
    monkeypatch.setattr("maxjax.compute.compilation._loaded", {})
    compiles.clear()
    z, sites, _ = swiss
    model, design = mj.Schlather(mj.Cauchy(20.0, 1.0)), mj.vecchia(sites, 2)
    fit = mj.fit(model, z, design, fixed="smoothness")
    assert mj.log_likelihood(fit, z, design) == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert compiles == []


@pytest.mark.parametrize(
    ("place", "flags", "cause"),
    [("", [], "MAXJAX_CACHE is empty"), (".", ["--model", "smith", "--nugget"], "--nugget")],
)
def test_compile_says_at_once_why_it_cannot(tmp_path, monkeypatch, capsys, place, flags, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MAXJAX_CACHE", place)
    assert cli.main(["compile", *flags]) == 1 and cause in capsys.readouterr().err


@pytest.mark.slow
def test_colorado_daily_file_in_one_command(run, shared, tmp_path):
    for name in ("colorado_rain_daily.csv.gz", "colorado_rain_sites.csv"):
        (tmp_path / name).symlink_to(shared / "data" / name)
    code, out, _ = run("fit colorado_rain_daily.csv.gz --sites colorado_rain_sites.csv --plots p")
    assert code == 0 and "30 replicates at 64 sites" in out
    assert {file.stem for file in (tmp_path / "p").iterdir()} == PLOTS


def test_sites_given_as_data_and_abbreviated_options(run):
    code, _, error = run("fit maxima.csv sites.csv")
    assert code == 1 and "sites go after --sites" in error
    assert run("fit maxima.csv --site sites.csv")[0] == 2
