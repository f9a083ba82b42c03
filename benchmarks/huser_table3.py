"""Tables 3 and 4 of Huser, Stein and Zhong: Vecchia against composite likelihood.

    python -m benchmarks.huser_table3                        two columns of Table 3
    python -m benchmarks.huser_table3 --whole                all seven
    python -m benchmarks.huser_table3 --sweep                Figure 5: ranges 1 to 10
    python -m benchmarks.huser_table3 --data logistic        the logistic model
    python -m benchmarks.huser_table3 --data factor-copula   block maxima, as in section 4.2

The data are 100 replicates on a 10 × 10 grid. The variance, which the paper calls σ, is 10 and is
known. Each fit starts at the truth, and errors are those of the log of the parameter.
"""

import math
import time

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

import maxjax as mj
from benchmarks.running import show, studies, study_parser, with_error

GRID = np.array([(x, y) for y in range(1, 11) for x in range(1, 11)], dtype=float)
VARIANCE, REPLICATES, PAPER_REPEATS = 10.0, 100, 1024
CUTOFFS = {"cutoff 1": 1.0, "cutoff √2": math.sqrt(2), "cutoff 2": 2.0}

# 100 × RMSE from Table 3, and hours for a fit from Table 4, by column and order.
PAPER = {
    "cutoff 1": {2: (3.08, 0.047)},
    "cutoff √2": {2: (3.43, 0.097), 3: (3.08, 0.706), 4: (2.93, 0.633)},
    "cutoff 2": {2: (3.86, 0.153), 3: (3.34, 1.704), 4: (3.17, 3.349), 5: (3.31, 1.315)},
    "coordinate": {2: (3.34, 0.026), 3: (2.82, 0.229), 4: (2.79, 1.100), 5: (2.69, 3.386)},
    "random": {2: (3.93, 0.025), 3: (3.05, 0.228), 4: (2.81, 1.023), 5: (2.71, 3.402)},
    "middle_out": {2: (3.56, 0.025), 3: (2.83, 0.235), 4: (2.77, 1.111), 5: (2.68, 3.398)},
    "maximin": {2: (4.54, 0.026), 3: (3.18, 0.223), 4: (2.87, 0.960), 5: (2.70, 3.331)},
}


def design(column: str, order: int) -> mj.Design:
    if column in CUTOFFS:
        return mj.composite(GRID, order, cutoff=CUTOFFS[column])
    return mj.vecchia(GRID, order, ordering=column, key=jax.random.key(1))


def factor_copula(correlation, variance: float, block: int):
    """A simulator of block maxima of X = σ ε(s) + E, on standard Pareto margins, over `block`.

    ε is Gaussian and E is one standard exponential for all sites. As the block grows, the maxima
    tend to the geometric Gaussian process with variance σ².
    """
    sigma = math.sqrt(variance)

    def simulator(key, sites, n):
        # Single precision is twice as quick, and rounds far below the sampling error.
        random = np.random.Generator(np.random.SFC64(np.asarray(jax.random.key_data(key))))
        root = np.float32(sigma * np.linalg.cholesky(correlation.matrix(sites)))

        def maxima():
            fields = random.standard_normal((block, len(root)), np.float32) @ root.T
            return (fields + random.standard_exponential((block, 1), np.float32)).max(axis=0)

        x = np.array([maxima() for _ in range(n)], dtype=float)
        survival = ndtr(-x / sigma) + np.exp(variance / 2 - x) * ndtr(x / sigma - sigma)
        return 1 / (block * survival)

    return simulator


def seconds_per_fit(truth, one: mj.Design, options: dict, count: int = 4) -> tuple[float, float]:
    """Wall and CPU time, apart from compiling and simulating."""
    draw = options.get("simulator") or (lambda key, *where: mj.simulate(key, truth, *where))
    data = {}

    def remembered(key, sites, n):
        if (name := str(jax.random.key_data(key))) not in data:
            data[name] = np.asarray(draw(key, sites, n))
        return data[name]

    options = options | {"simulator": remembered, "repeats": count, "progress": False}
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        mj.study(jax.random.key(0), truth, {"timed": one}, **options)
    return (time.perf_counter() - wall) / count, (time.process_time() - cpu) / count


def setting(data: str, value: float, block: int) -> tuple[object, dict]:
    """The model that is fitted, and the options of its study."""
    options = {"n": REPLICATES, "sensitivity": None, "guess": False}
    if data == "logistic":
        return mj.Logistic(value), options
    truth = mj.GeometricGaussian(mj.Exponential(value), VARIANCE)
    if data == "factor-copula":
        options["simulator"] = factor_copula(truth.correlation, VARIANCE, block)
    return truth, options | {"fixed": "variance"}


def one_value(run, arguments, value: float) -> list[dict[str, object]]:
    truth, options = setting(arguments.data, value, arguments.block)
    columns = list(PAPER) if arguments.whole else ["coordinate", "cutoff 2"]
    stem = f"{arguments.data}{f'-{arguments.block}' * ('simulator' in options)}-{value:g}"
    rows = []
    for high, repeats in enumerate([arguments.repeats, arguments.high_repeats]):
        orders = [order for order in arguments.orders if (order > 3) == high]
        cells = {f"{c}, {d}": (c, d) for d in orders for c in columns if d in PAPER[c]}
        if not cells:
            continue
        designs = {name: design(*cell) for name, cell in cells.items()}
        name = f"huser/{stem}-{len(columns)}-columns-orders-{''.join(map(str, orders))}"
        table = run(name, jax.random.key(0), truth, designs, repeats=repeats, **options)
        for name, (column, order) in cells.items():
            against = f"coordinate, {order}"
            own = mj.study_summary(table, reference=against, transform=np.log).loc[name].iloc[0]
            row = {"truth": value, "order": order, "design": column}
            row |= {"repeats": int(own["repeats"]), "failed": int(own["failed"])}
            row |= {f"100 {f}": with_error(own, f, 2, 100) for f in ("bias", "sd", "rmse")}
            row["efficiency"] = with_error(own, "efficiency", 2)
            if arguments.data == "brown-resnick" and value == 5:
                row |= beside_paper(own, *PAPER[column][order])
            if arguments.times:
                wall, cpu = seconds_per_fit(truth, designs[name], options)
                row |= {"s a fit": f"{wall:.3f}", "CPU s": f"{cpu:.3f}"}
            rows.append(row)
    show(rows)
    return rows


def beside_paper(own: pd.Series, rmse: float, hours: float) -> dict[str, object]:
    """The paper's own Monte Carlo error is that of an RMSE of normal errors."""
    error = math.hypot(100 * own["rmse_error"], rmse / math.sqrt(2 * PAPER_REPEATS))
    apart = (100 * own["rmse"] - rmse) / error
    return {"paper": f"{rmse:.2f}", "errors apart": f"{apart:+.1f}", "paper s": round(3600 * hours)}


def plot_sweep(rows: list[dict[str, object]], path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 2, figsize=(9, 7), layout="constrained", sharex=True)
    for axes, name in zip(
        panels.flat, ["100 sd", "100 bias", "100 rmse", "efficiency"], strict=True
    ):
        for (column, order), own in pd.DataFrame(rows).groupby(["design", "order"]):
            values = own[name].str.split(" ± ").str[0].astype(float)
            style = {"color": "C3" if column in CUTOFFS else "C0", "linewidth": 0.7 * (order - 1)}
            axes.plot(own["truth"], values, label=f"{column}, order {order}", **style)
        axes.set(xlabel="true value", ylabel=name)
    panels[0, 0].legend(fontsize="small")
    figure.savefig(path)
    print(f"The figure is {path}")


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__)
    kinds = ["brown-resnick", "logistic", "factor-copula"]
    parser.add_argument("--data", choices=kinds, default=kinds[0])
    parser.add_argument("--whole", action="store_true", help="every cutoff and ordering")
    parser.add_argument("--sweep", action="store_true", help="ranges 1 to 10, or alpha 0.1 to 0.9")
    parser.add_argument("--block", type=int, default=10_000, help="of the factor copula")
    parser.add_argument("--orders", type=int, nargs="+", choices=range(2, 6), default=range(2, 6))
    parser.add_argument("--repeats", type=int, default=PAPER_REPEATS, help="up to order 3")
    parser.add_argument("--high-repeats", type=int, default=256, help="at orders 4 and 5")
    parser.add_argument("--no-times", dest="times", action="store_false", help="skip Table 4")
    arguments = parser.parse_args(argv)
    values = np.arange(1, 10) / 10 if arguments.data == "logistic" else np.arange(1.0, 11.0)
    values = values if arguments.sweep else values[4:5]
    with studies(arguments) as run:
        rows = [row for value in values.tolist() for row in one_value(run, arguments, value)]
    if arguments.sweep:
        plot_sweep(rows, arguments.out / "huser" / f"{arguments.data}-sweep.png")


if __name__ == "__main__":
    main()
