"""Table 1 of Genton, Padoan and Sang: efficiency relative to the weighted triplewise likelihood.

    python -m benchmarks.genton_table1            three of their settings, and three variables
    python -m benchmarks.genton_table1 --whole    all nine, and three variables
    python -m benchmarks.genton_table1 --ranks    with margins that are estimated by ranks
    python -m benchmarks.genton_table1 --efficient 200    and a design that is chosen in each repeat

Each repeat draws 35 locations on [0, 100]² and 30 Hüsler–Reiss fields. With three variables it
draws 20 locations. Every fit starts at the truth, and counts at the point where it stopped.

Errors are in the paper's parameters (α, κ, λ). RE is the ratio of mean squared errors, in per cent,
with its Monte Carlo error. The paper does not define its global efficiency RGE. Here it is the
ratio of the determinants of the matrices of mean squared errors, to the power 1 / parameters.
Nor does it say whether the margins are known, as they are here by default.
"""

import functools

import jax
import numpy as np
import pandas as pd

import maxjax as mj
from benchmarks.running import show, studies, study_parser

FIELDS, REFERENCE = 30, "3-W"
ROWS = ("θ", "F-madogram", "2-C", "2-CI")

# By (α, κ, λ₁₂), for each of ROWS: RE of α, of κ and of λ, and RGE.
PAPER = {
    (30, 0.5, 0.8): [(77, 16, 60, 26), (87, 57, 76, 61), (62, 6, 16, 11), (94, 80, 65, 70)],
    (30, 0.5, 1.5): [(73, 16, 50, 22), (83, 65, 63, 60), (34, 3, 72, 10), (98, 88, 53, 67)],
    (15, 1.0, 0.8): [(49, 13, 54, 22), (91, 42, 79, 55), (44, 13, 21, 15), (98, 75, 74, 73)],
    (30, 0.5, 0.3): [(66, 18, 65, 28), (83, 61, 100, 73), (88, 14, 3, 11), (97, 93, 94, 93)],
    (30, 0.3, 0.8): [(31, 34, 62, 25), (43, 69, 78, 45), (36, 3, 17, 5), (97, 87, 64, 74)],
    (30, 1.8, 0.8): [(68, 11, 60, 17), (94, 33, 85, 46), (80, 20, 82, 30), (95, 74, 83, 77)],
    (30, 1.8, 1.5): [(72, 11, 46, 15), (94, 33, 60, 40), (27, 10, 96, 14), (95, 74, 59, 64)],
    (5, 0.3, 0.3): [(21, 25, 49, 20), (45, 77, 100, 66), (6, 8, 1, 2), (96, 100, 100, 100)],
    (5, 1.0, 0.8): [(17, 14, 52, 21), (49, 55, 90, 71), (10, 14, 3, 6), (84, 80, 91, 82)],
}
THREE = 15, 1.0, [[0.0, 0.8, 1.2], [0.8, 0.0, 1.0], [1.2, 1.0, 0.0]]


def draw_sites(variables: int, locations: int, key) -> mj.Sites:
    seed = np.asarray(jax.random.key_data(key))
    coords = np.random.default_rng(seed).uniform(0, 100, (locations, 2))
    return mj.Sites(np.tile(coords, (variables, 1)), np.repeat(range(variables), locations))


def efficient(truth, variables: int, locations: int, key) -> dict[str, object]:
    sites = draw_sites(variables, locations, key)
    return {"Efficient, order 3": mj.efficient_design(key, truth, sites, draws=400)}


def designs(variables: int, locations: int, key) -> dict[str, object]:
    pairs = mj.pairwise(sites := draw_sites(variables, locations, key))
    return {
        REFERENCE: mj.weighted_triplewise(sites),
        "θ": mj.LeastSquares(pairs, "extremal_coefficient"),
        "F-madogram": mj.LeastSquares(pairs, "f_madogram"),
        "2-C": mj.cross_pairwise(sites),
        "2-CI": pairs,
        "Vecchia, order 3": mj.vecchia(sites, order=3),
    }


def ranked(truth, key, sites: mj.Sites, n: int):
    return mj.rank_frechet(np.asarray(mj.simulate(key, truth, sites, n)))


def in_papers_parameters(table: pd.DataFrame) -> pd.DataFrame:
    """Their Γ is λ² + (h / α)^κ, so α = range / 2^(1/κ)."""
    table, figures = table.copy(), ["truth", "estimate"]
    ranges, powers = (table["parameter"] == name for name in ("range", "smoothness"))
    table.loc[ranges, figures] /= 2 ** (1 / table.loc[powers, figures].to_numpy())
    names = {"range": "α", "smoothness": "κ", "cross": "λ"}
    return table.assign(parameter=table["parameter"].replace(names, regex=True))


def percent(row: pd.Series, figure: str) -> str:
    """A ratio of root mean squared errors, as a ratio of their squares."""
    return f"{100 * row[figure] ** 2:.0f} ± {200 * row[figure] * row[f'{figure}_error']:.0f}"


def one_setting(run, alpha: float, kappa: float, cross, arguments) -> None:
    three, repeats, ranks = np.ndim(cross) > 0, arguments.repeats, arguments.ranks
    name = f"genton/alpha{alpha:g}-kappa{kappa:g}-{'three' if three else f'lambda{cross:g}'}"
    variogram = mj.PowerVariogram(alpha * 2 ** (1 / kappa), kappa)
    truth, size = (
        mj.BrownResnick(mj.CrossVariogram(variogram, cross)),
        (3, 20) if three else (2, 35),
    )
    options = {"n": FIELDS, "repeats": repeats, "guess": False, "sensitivity": None}
    if ranks:
        name, options["simulator"] = f"{name}-by-ranks", functools.partial(ranked, truth)
    table = run(name, jax.random.key(0), truth, functools.partial(designs, *size), **options)
    if count := min(arguments.efficient, repeats):
        chosen, options["repeats"] = functools.partial(efficient, truth, *size), count
        more = run(f"{name}-efficient", jax.random.key(0), truth, chosen, **options)
        table = pd.concat([table, more])
    summary = mj.study_summary(in_papers_parameters(table), converged_only=False)
    paper = {} if three else dict(zip(ROWS, PAPER[alpha, kappa, cross], strict=True))
    rows = []
    for design in table["design"].unique():
        own = summary.loc[design]
        cells = {f"RE {name}": percent(row, "efficiency") for name, row in own.iterrows()}
        cells["RGE"] = percent(own.iloc[0], "overall_efficiency")
        for column, theirs in zip(cells, paper.get(design, ()), strict=False):
            cells[column] += f" ({theirs})"
        rows.append({"estimator": design, **cells, "not converged": int(own["failed"].iloc[0])})
    print(f"\nα = {alpha}, κ = {kappa}, λ = {cross}: {repeats} repeats, the paper in brackets")
    errors = summary.loc[REFERENCE]
    print(REFERENCE, *(f"{n}: bias {r.bias:.3f}, RMSE {r.rmse:.3f};" for n, r in errors.iterrows()))
    show(rows[1:])


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--whole", action="store_true", help="all nine settings")
    parser.add_argument("--ranks", action="store_true", help="estimate the margins")
    parser.add_argument("--first", type=int, help="stop after this many settings")
    parser.add_argument("--repeats", type=int, default=200, help="the paper has 1000")
    parser.add_argument("--efficient", type=int, default=0, help="repeats of efficient_design")
    arguments = parser.parse_args(argv)
    settings = [*list(PAPER)[: None if arguments.whole else 3], THREE]
    with studies(arguments) as run:
        for setting in settings[: arguments.first]:
            one_setting(run, *setting, arguments)


if __name__ == "__main__":
    main()
