"""How often 95% Godambe intervals hold the truth, for pairwise and Vecchia likelihoods.

    python -m benchmarks.coverage

The data are Brown–Resnick fields on a 6 × 6 grid, with range 3 and smoothness 1, both estimated.
"""

import jax
import numpy as np

import maxjax as mj
from benchmarks.running import show, studies, study_parser, with_error

GRID = np.array([(x, y) for y in range(6) for x in range(6)], dtype=float)


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--order", type=int, default=3, help="of the Vecchia likelihood")
    arguments = parser.parse_args(argv)
    n, order, rows = arguments.replicates, arguments.order, []
    with studies(arguments) as run:
        truth = mj.BrownResnick(mj.PowerVariogram(3.0, 1.0))
        designs = {"pairwise": mj.pairwise(GRID), f"Vecchia {order}": mj.vecchia(GRID, order)}
        name = f"coverage/n{n}-order{order}"
        table = run(name, jax.random.key(0), truth, designs, n=n, repeats=arguments.repeats)
    errors = table.groupby(["design", "parameter"])["stderr"].mean()
    for (design, parameter), own in mj.study_summary(table).iterrows():
        rows.append(
            {"design": design, "parameter": parameter, "intervals": int(own["intervals"])}
            | {"coverage, %": with_error(own, "coverage", 1, 100), "sd": with_error(own, "sd", 4)}
            | {"mean stderr": f"{errors[design, parameter]:.4f}"}
        )
    show(rows)


if __name__ == "__main__":
    main()
