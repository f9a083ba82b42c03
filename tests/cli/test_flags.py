"""The effect of every flag. Those that need a fit share one pairwise fit's compiled code."""

import csv
import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import maxjax as mj
from maxjax.cli.arguments import parser
from maxjax.cli.choices import build_design, build_model
from maxjax.cli.inputs import read_inputs

NAMES = pd.Index(["=1+1", "007", "<b>", *"abcde"], name="site")
LAND = np.arange(9).reshape(3, 3) != 4
SITES = pd.DataFrame(np.argwhere(LAND)[:, ::-1] * 10.0, NAMES, ["x", "y"])
YEARS = pd.Index(range(1981, 2021), name="year")
DATES = pd.date_range("2001", "2003-12-31", name="date")
DAILY = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(len(DATES), 8)), DATES, NAMES)
Z = pd.DataFrame(1 / np.random.default_rng(1).exponential(size=(40, 8)), YEARS, NAMES)
FIT = "--sites sites.csv --likelihood pairwise --json"
PLOTS = {"design", "coefficients", "directions", "contours", "group_maxima", "margins"}
PLOTS |= {"return_levels"}


@pytest.fixture(autouse=True)
def files(run):
    for name, table in {"daily": DAILY, "z": Z, "sites": SITES}.items():
        table.to_csv(f"{name}.csv")


@pytest.fixture(scope="module")
def z():
    model = mj.BrownResnick(mj.PowerVariogram(20.0, 1.0))
    return pd.DataFrame(np.asarray(mj.simulate(jax.random.key(0), model, SITES, 40)), YEARS, NAMES)


@pytest.fixture
def maxima(z, run):
    table = 30 + 5 * np.log(z)
    table.to_csv("maxima.csv")
    return table


@pytest.fixture
def fit(run, maxima):
    """The JSON report of a fit."""

    def fit(flags="", data="maxima.csv", status=0):
        code, out, err = run(f"fit {data} {FIT} {flags}")
        assert code == status, err
        return json.loads(out)

    return fit


def options(flags):
    return parser().parse_args(f"fit {flags}".split())


def read(flags, text=None):
    if text is not None:
        Path("data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_inputs(options(f"{flags} --sites sites.csv"))[0]


def log_likelihood(report, z):
    model = mj.BrownResnick(mj.PowerVariogram(**report["params"]))
    return float(mj.log_likelihood(model, z, mj.pairwise(SITES)))


def test_every_flag_is_used_in_a_test(run):
    offered = set(re.findall(r"--[a-z-]+[a-z]", run("fit --help")[1])) - {"--help"}
    files = Path(__file__).parent.glob("test_*.py")
    assert offered <= set(re.findall(r"--[a-z-]+", "".join(f.read_text("utf-8") for f in files)))


def test_version(run):
    assert run("--version")[:2] == (0, f"{mj.__version__}\n")


# The files of a few cells below leave most of the sites out.
few_sites = pytest.mark.filterwarnings("ignore:Sites with no data")


def test_sites_once_or_for_each_variable():
    (SITES + 100).to_csv("other.csv")
    with pytest.warns(mj.ReadWarning, match="different locations"):
        sites = read_inputs(options("u=z.csv v=z.csv --sites sites.csv --sites other.csv"))[1]
    assert sites["x"].tolist() == [*SITES["x"], *SITES["x"] + 100]


@few_sites
def test_variable():
    text = "year,site,rain,snow\n2001,a,1,2\n2002,a,3,4\n"
    assert read("data.csv --variable snow", text)["a"].tolist() == [2, 4]
    both = read("data.csv --variable snow --variable rain")
    assert both.to_dict("list") == {("snow", "a"): [2, 4], ("rain", "a"): [1, 3]}


@few_sites
def test_missing():
    found = read("data.csv --missing=-9999 --missing T", "year,a\n2001,-9999\n2002,T\n2003,5\n")
    np.testing.assert_array_equal(found["a"], [np.nan, np.nan, 5])


@few_sites
@pytest.mark.parametrize(("flag", "months"), [("--day-first", [2, 4]), ("--month-first", [1, 3])])
def test_order_of_day_and_month(flag, months):
    found = read(f"data.csv {flag}", "date,a\n01/02/2001,1\n03/04/2001,2\n")
    assert found.index.month.tolist() == months


@few_sites
@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_decimal(mark, value):
    assert read(f"data.csv --decimal {mark}", "year;a\n2001;1,234\n")["a"].item() == value


def test_encoding():
    Path("sites.csv").write_bytes("site,x,y\nКиїв,0,0\n".encode("cp1251"))
    found = read("data.csv --encoding cp1251", "year,Київ\n2001,1\n".encode("cp1251"))
    assert found.columns.tolist() == ["Київ"]


@few_sites
def test_sheet():
    with pd.ExcelWriter("book.xlsx") as book:
        Z[["a"]].to_excel(book, sheet_name="rain")
        Z[["b"]].to_excel(book, sheet_name="standard")
    np.testing.assert_allclose(read("book.xlsx --sheet standard"), Z[["b"]])


def test_units():
    assert read("daily.csv --units mm").attrs["units"] == "mm"


def test_mask():
    axes = {"year": [2001, 2002], "y": [0.0, 1], "x": [0.0, 1]}
    grid = xr.DataArray(np.ones((2, 2, 2)), axes).to_dataset(name="rain")
    grid.assign(land=(("y", "x"), [[1, 0], [1, 1]])).to_netcdf("grid.nc")
    assert read_inputs(options("grid.nc --mask land"))[0].columns.tolist() == [
        "r0c0",
        "r1c0",
        "r1c1",
    ]


@pytest.fixture
def levels():
    """Daily values at two levels, in a file for each year, and the upper level's maxima."""
    axes = {"time": DATES.to_numpy(), "level": [850, 500], "v": [0.0, 1], "u": [0.0, 1]}
    grid = xr.DataArray(DAILY.to_numpy().reshape(-1, 2, 2, 2), axes, name="wind")
    for year, part in grid.groupby("time.year"):
        part.to_netcdf(f"wind_{year}.nc")
    return DAILY.resample("YE").max().iloc[:, 4:]


@pytest.mark.parametrize("data", ["wind_2001.nc wind_2002.nc wind_2003.nc", "wind_*.nc"])
@pytest.mark.parametrize("most", [0, 10**6])
def test_columns_and_where(levels, monkeypatch, data, most):
    monkeypatch.setattr("maxjax.cli.inputs._MOST_LOADED", most)
    flags = f"{data} --columns x=u --columns y=v --where level=500"
    maxima, sites, source = read_inputs(options(flags))
    np.testing.assert_array_equal(maxima, levels)
    assert sites["x"].tolist() == [0, 1, 0, 1] and "from 1095 dates" in source
    np.testing.assert_array_equal(
        read_inputs(options(f"{flags} --where u=1"))[0], levels[["c", "e"]]
    )


def test_options_of_the_readers_are_passed_as_dicts(monkeypatch):
    seen = {}
    monkeypatch.setattr("maxjax.cli.inputs.read", lambda *call: seen.update(call[2]) or (Z, SITES))
    read("z.csv --replace T=0 --replace=-1=0,05 --replace <=0.1=0 --where k=a --where k=b")
    assert seen["replace"] == {"T": 0, "-1": 0.05, "<=0.1": 0}
    assert seen["where"] == {"k": ["a", "b"]} and seen["columns"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--replace T", "such as T=0"),
        ("--where PRCP", "such as NAME=VALUE"),
        ("--columns site=a --columns site=b", "names site twice"),
    ],
)
def test_bad_options_of_the_readers(run, flags, message):
    code, _, err = run(f"fit z.csv {flags}")
    assert code and message in err


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", DAILY.resample("YE").max()),
        ("--block month", DAILY.resample("ME").max()),
        ("--months 6-8", DAILY[DATES.month.isin([6, 7, 8])].resample("YE").max()),
        ("--days 5", DAILY.rolling(5).sum().resample("YE").max()),
        ("--minima", DAILY.resample("YE").min()),
        ("--anomalies 15", mj.anomalies(DAILY, SITES, radius=15).resample("YE").max()),
    ],
)
def test_blocks(flags, expected):
    np.testing.assert_allclose(read(f"daily.csv {flags}"), expected)


def test_min_coverage():
    DAILY[180:].to_csv("late.csv")
    assert read("late.csv").loc[2001].isna().all()
    np.testing.assert_allclose(read("late.csv --min-coverage 0.5").loc[2001], DAILY[180:365].max())


@pytest.mark.parametrize(
    ("flags", "start", "values"),
    [
        ("", "BrownResnick(PowerVariogram(", {}),
        ("--model extremal-t", "ExtremalT(PoweredExponential(", {}),
        ("--kernel matern", "BrownResnick(BoundedVariogram(Matern(", {}),
        ("--nugget", "BrownResnick(Nugget(PowerVariogram(", {}),
        ("--anisotropic", "BrownResnick(Anisotropic(PowerVariogram(", {}),
        ("--start range=7 --fix smoothness=0.5", "Brown", {"range": 7, "smoothness": 0.5}),
    ],
)
def test_model(flags, start, values):
    model = build_model(options(f"data {flags}"), mj.Sites(SITES))
    assert re.sub(r"\w+=", "", repr(model)).startswith(start)
    assert {name: mj.parameters(model)[name] for name in values} == values


def test_separate():
    sites = mj.Sites(pd.concat([SITES.assign(variable=name) for name in "uv"]))
    assert isinstance(build_model(options("u v --separate"), sites), mj.Independent)
    assert isinstance(build_model(options("u v"), sites), mj.BrownResnick)


@pytest.mark.parametrize(
    ("flags", "make", "settings"),
    [
        ("", mj.vecchia, {"order": 3}),
        ("--order 4", mj.vecchia, {"order": 4}),
        ("--ordering coordinate", mj.vecchia, {"order": 3, "ordering": "coordinate"}),
        ("--omega 0.5", mj.vecchia, {"order": 3, "omega": 0.5}),
        ("--likelihood full", mj.full, {}),
        ("--likelihood pairwise --cutoff 15", mj.pairwise, {"cutoff": 15}),
        ("--likelihood composite --terms 3", mj.composite, {"order": 3, "terms": 3}),
    ],
)
def test_design(flags, make, settings):
    found, expected = (
        build_design(options(f"data {flags}"), mj.Sites(SITES)),
        make(SITES, **settings),
    )
    np.testing.assert_array_equal(found.subsets, expected.subsets)
    np.testing.assert_array_equal(found.weights, expected.weights)


@pytest.mark.parametrize("seed", [1, 2])
def test_seed(seed):
    found = build_design(options(f"data --ordering random --seed {seed}"), mj.Sites(SITES))
    expected = mj.vecchia(SITES, 3, ordering="random", key=jax.random.key(seed))
    np.testing.assert_array_equal(found.subsets, expected.subsets)


def test_the_efficient_design_comes_from_a_pilot_fit(fit, run):
    found = fit("--likelihood efficient --order 2")
    assert found["design"] == "efficient" and found["order"] == 2
    assert found["conf_int"]["range"][0] < 20 < found["conf_int"]["range"][1]
    assert "--cutoff does not" in run(f"fit maxima.csv {FIT} --likelihood efficient --cutoff 9")[2]


def test_margins_by_rank_or_as_given(fit, z, maxima):
    z.to_csv("z.csv")
    (-maxima).to_csv("minima.csv")
    for flags, data, expected in [
        ("--margins frechet", "z.csv", z),
        ("--margins rank", "maxima.csv", mj.rank_frechet(maxima)),
        ("--margins rank --minima", "minima.csv", mj.rank_frechet(maxima)),
    ]:
        report = fit(flags, data)
        assert report["log_likelihood"] == pytest.approx(log_likelihood(report, expected))


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--loc x --scale y --shape 1", {"loc": "x", "scale": "y", "shape": "1"}),
        ("--shape-penalty 9 --minima", {"shape_penalty": 9, "minima": True}),
    ],
)
def test_margins_and_their_files(fit, maxima, flags, settings):
    sign = -1 if "minima" in settings else 1
    (sign * maxima).to_csv("data.csv")
    report = fit(f"{flags} --out fit.json --table sites.out --period 20", "data.csv")
    margins, saved = mj.fit_gev(sign * maxima, SITES, **settings), mj.load("fit.json")
    assert saved.params == report["params"]
    np.testing.assert_allclose(saved.margins.coefficients, margins.coefficients, rtol=1e-6)
    levels = pd.read_csv("sites.out")["return_level"]
    np.testing.assert_allclose(levels, margins.return_level(20), rtol=1e-6)


def test_bound(fit):
    assert fit()["params"]["range"] < 100
    assert fit("--bound range=100:")["params"]["range"] == pytest.approx(100)


def test_flags_that_reach_the_search(run, maxima, monkeypatch):
    """Each would compile a new search, whose options tests/fitting checks."""
    given = {}

    def spy(model, data, design, **settings):
        given.update(settings, data=data)
        raise KeyboardInterrupt

    monkeypatch.setattr(mj, "fit", spy)
    flags = "--starts 3 --sensitivity outer --fix smoothness=1 --margins joint"
    assert run(f"fit maxima.csv {FIT} {flags} --loc x --scale y")[0] == 130
    assert (given["starts"], given["sensitivity"], given["fixed"]) == (3, "outer", ["smoothness"])
    assert {"loc[x]", "scale[y]", "shape[Intercept]"} < set(given["margins"].coefficients.index)
    np.testing.assert_allclose(given["data"], maxima)


def test_fit_equals_the_library_and_writes_its_files(run, maxima):
    code, out, _ = run(
        "fit maxima.csv --sites sites.csv --likelihood pairwise --json --out f.json --table t.csv"
    )
    margins, saved = mj.fit_gev(maxima, SITES), mj.load("f.json")
    expected = mj.log_likelihood(saved.model, margins.to_frechet(maxima), mj.pairwise(SITES))
    assert code == 0 and json.loads(out)["log_likelihood"] == pytest.approx(expected)
    np.testing.assert_allclose(saved.margins.return_level(50), margins.return_level(50))
    with open("t.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["site"] for row in rows[:3]] == ["'=1+1", "007", "<b>"]
    assert float(rows[1]["return_level"]) == pytest.approx(margins.return_level(100)["007"])
    assert "<b>" not in saved.summary()._repr_html_()


def test_daily_grid_with_a_land_mask_gives_the_same_fit_and_plots(run, fit, maxima, tmp_path):
    dates = pd.date_range("1981", "2020-12-31")
    values = np.full((len(dates), 3, 3), np.nan)
    values[:, LAND] = maxima.loc[dates.year].to_numpy() - (dates.day_of_year != 99)[:, None]
    coords = {"time": dates, "y": [0.0, 10, 20], "x": [0.0, 10, 20]}
    xr.DataArray(values, coords, name="rain").to_netcdf("grid.nc")
    code, out, _ = run("fit grid.nc --likelihood pairwise --json --plots plots")
    grid, table = json.loads(out), fit()
    assert code == 0 and grid.keys() == table.keys()
    for key in ("params", "stderr", "log_likelihood", "clic", "n_terms", "n_replicates"):
        assert grid[key] == pytest.approx(table[key], rel=1e-6)
    assert {file.stem for file in (tmp_path / "plots").iterdir()} == PLOTS


def test_a_fit_that_does_not_converge_says_so(run, maxima):
    code, out, err = run("fit maxima.csv --sites sites.csv --likelihood pairwise --max-steps 1")
    assert code == 3 and "not converged" in out and "warning" in err


def test_traceback(run):
    assert run("fit absent.csv")[0] == 1
    with pytest.raises(FileNotFoundError):
        run("fit absent.csv --traceback")


def test_errors_count_the_margins_and_reach_levels_and_risks(fit, run, maxima):
    model, design = mj.BrownResnick(mj.PowerVariogram(20.0, 1.0)), mj.pairwise(SITES)
    own = mj.fit(model, maxima, design, margins=mj.fit_gev(maxima, SITES), joint=False)
    ranked = mj.fit(model, maxima, design, margins="ranks")
    assert fit("--margins rank")["stderr"] == pytest.approx(ranked.stderr, rel=1e-3)
    for flags, event in {
        "--joint-exceedance a 007": {"period": 20, "among": ["a", "007"]},
        "--joint-exceedance =1+1=40 a=45 --at-least 1": {
            "levels": {"=1+1": 40, "a": 45},
            "at_least": 1,
        },
    }.items():
        report = fit(f"--period 20 {flags}")
        risk = mj.delta_method(own, lambda m, g, e=event: mj.joint_exceedance(m, SITES, g, **e))
        assert [report["joint_exceedance"][key] for key in risk] == pytest.approx(
            risk.iloc[0].tolist(), rel=1e-3
        )
    assert report["stderr"] == pytest.approx(own.stderr, rel=1e-3)
    level = own.margins.return_level_interval(20).loc["007"]
    assert report["return_levels"]["sites"]["007"] == pytest.approx(level.to_dict())
    text = run("fit maxima.csv --sites sites.csv --likelihood pairwise --period 20 --units mm")[1]
    assert f"{level['lower']:.4g} to {level['upper']:.4g}" in text
    assert "20-year return level (mm)" in text and "the errors count theirs" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--joint-exceedance a nowhere", "names 'nowhere'"),
        ("--joint-exceedance a a", "twice"),
        ("--joint-exceedance a=high", "SITE=LEVEL"),
        ("--joint-exceedance a=40 b", "for every site or none"),
        ("--joint-exceedance a=40 b=40 --margins rank", "with ranks"),
        ("--joint-exceedance a b --at-least 3", "from 1 to 2"),
        ("--at-least 1", "needs --joint-exceedance"),
    ],
)
def test_an_event_is_checked_before_the_fit(run, maxima, flags, message):
    code, out, err = run(f"fit maxima.csv {FIT} {flags}")
    assert code == 1 and not out and message in err
