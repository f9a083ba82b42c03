"""Table 1 of Xu and Genton: pairwise estimates for the Tukey process.

    python -m benchmarks.tukey_table1             the four rows with b = 1 and n = 20
    python -m benchmarks.tukey_table1 --whole     all 24

Each repeat draws 40 sites from a 15 × 15 grid on [0, u]². The Matérn correlation has range 3 and a
known smoothness of 0.3, and the sign of a is known. A fit starts at the truth.

With few replicates the likelihood can rise along a ridge to a huge range, and one such estimate
decides the RMSE. So the table gives the median absolute error of all the fits too, and the RMSE
when the range is bounded by the diagonal of the square, a limit that needs no look at the data.
"""

import functools
import math

import jax
import numpy as np

import maxjax as mj
from benchmarks.running import repeated, show, studies, study_parser

PARAMETERS, PAPER_REPEATS = ("a", "b", "range"), 200

# By (b, a, u) and n: the bias and the RMSE of a, of b and of the range.
PAPER = {
    (1.0, -0.5, 7.42): {
        20: [(-0.007, 0.143), (0.063, 0.257), (0.803, 2.651)],
        50: [(-0.001, 0.074), (0.013, 0.122), (0.163, 0.957)],
        100: [(-0.000, 0.055), (0.013, 0.088), (0.157, 0.659)],
    },
    (1.0, -0.3, 7.52): {
        20: [(0.023, 0.108), (0.021, 0.179), (0.585, 2.329)],
        50: [(0.015, 0.068), (0.007, 0.099), (0.210, 1.025)],
        100: [(0.003, 0.045), (0.008, 0.068), (0.113, 0.616)],
    },
    (1.0, 0.3, 7.22): {
        20: [(-0.058, 0.154), (0.092, 0.245), (0.746, 2.906)],
        50: [(-0.026, 0.102), (0.049, 0.150), (0.527, 2.323)],
        100: [(-0.016, 0.064), (0.018, 0.076), (0.084, 0.802)],
    },
    (1.0, 0.5, 6.62): {
        20: [(-0.085, 0.204), (0.203, 0.563), (0.945, 3.030)],
        50: [(-0.029, 0.113), (0.073, 0.178), (0.772, 2.338)],
        100: [(-0.016, 0.078), (0.045, 0.129), (0.494, 1.844)],
    },
    (1.5, -0.5, 8.12): {
        20: [(0.011, 0.370), (-0.024, 0.310), (0.188, 1.454)],
        50: [(0.018, 0.115), (-0.004, 0.208), (0.100, 0.972)],
        100: [(0.011, 0.100), (-0.002, 0.135), (0.048, 0.611)],
    },
    (1.5, -0.3, 8.02): {
        20: [(0.022, 0.205), (0.035, 0.376), (0.712, 2.649)],
        50: [(0.023, 0.133), (0.006, 0.185), (0.324, 1.070)],
        100: [(0.004, 0.093), (0.017, 0.139), (0.215, 0.716)],
    },
    (1.5, 0.3, 6.92): {
        20: [(-0.074, 0.215), (0.165, 0.462), (0.978, 3.360)],
        50: [(-0.061, 0.187), (0.124, 0.373), (0.474, 2.002)],
        100: [(-0.046, 0.153), (0.093, 0.265), (0.345, 1.799)],
    },
    (1.5, 0.5, 5.62): {
        20: [(-0.055, 0.287), (0.428, 0.900), (1.253, 4.161)],
        50: [(-0.078, 0.236), (0.241, 0.660), (1.233, 3.874)],
        100: [(-0.031, 0.177), (0.135, 0.469), (1.281, 3.229)],
    },
}


def designs(side: float, key) -> dict[str, mj.Design]:
    cells = np.asarray(jax.random.choice(key, 15 * 15, (40,), replace=False))
    return {"pairwise": mj.pairwise(np.column_stack(np.divmod(cells, 15)) * side / 14)}


def one_row(run, b: float, a: float, side: float, n: int, repeats: int) -> dict[str, object]:
    truth, key = mj.Tukey(mj.Matern(3.0, 0.3), a, b), jax.random.key(0)
    sign, limit = {"a": (None, 0.0) if a < 0 else (0.0, None)}, side * math.sqrt(2)
    name, options = f"tukey/b{b:g}-a{a:g}-n{n}", {"fixed": "smoothness", "starts": 1}
    sites, own = functools.partial(designs, side), {"guess": False, "sensitivity": None}
    table = run(name, key, truth, sites, n=n, repeats=repeats, bounds=sign, **options, **own)
    far = table.query("parameter == 'range' and not (converged and estimate <= @limit)")["repeat"]

    def bounded(number: int) -> dict[str, float]:
        """Only the fits that went beyond the bound are changed by it."""
        keys = jax.random.split(jax.random.fold_in(key, far.iloc[number]))
        design, bounds = sites(keys[0])["pairwise"], sign | {"range": (None, limit)}
        z = mj.simulate(keys[1], truth, design.sites, n)
        fit = mj.fit(truth, z, design, bounds=bounds, sensitivity="outer", **options)
        return {name: float(fit.params[name]) for name in PARAMETERS}

    held = table.set_index(["repeat", "parameter"])
    if len(far):
        again = repeated(f"{name}-bounded", bounded, len(far)).set_axis(far).stack()
        held.loc[again.index, "estimate"] = again.to_numpy()
    whole, within = (
        mj.study_summary(fits, converged_only=False).loc["pairwise"]
        for fits in (table, held.reset_index())
    )
    row = {"b": b, "a": a, "n": n, "repeats": repeats, "beyond": len(far)}
    for name, (_, rmse) in zip(PARAMETERS, PAPER[b, a, side][n], strict=True):
        figures = (
            whole.loc[name, "median_absolute"],
            *(s.loc[name, "rmse"] for s in (whole, within)),
        )
        row[f"error of {name}"] = "{:.2g}, {:.2g}, {:.2g}".format(*figures) + f" ({rmse:.2g})"
    return row


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--whole", action="store_true", help="both values of b, and every n")
    parser.add_argument("--repeats", type=int, default=PAPER_REPEATS)
    arguments = parser.parse_args(argv)
    settings = [(*setting, n) for setting, sizes in PAPER.items() for n in sizes]
    settings = [s for s in settings if arguments.whole or (s[0], s[3]) == (1.0, 20)]
    with studies(arguments) as run:
        rows = [one_row(run, *setting, arguments.repeats) for setting in settings]
    print("Median absolute error, RMSE, RMSE with the bound, and the paper's RMSE in brackets")
    show(rows)


if __name__ == "__main__":
    main()
