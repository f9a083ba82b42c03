"""Single 30 × 30 Brown–Resnick fields: Vecchia and `efficient_design` beside near pairs.

All start from the same model, and are held to the priors' support. Pairs are those at most 3 apart.
The efficient design has order 3. It is chosen once, under the starting model, for all the fields.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from benchmarks.running import repeated, show

BOUNDS = {"range": (0.0, 20.0), "smoothness": (0.0, 2.0)}
RANGES, SMOOTHNESSES = (1.0, 3.0, 8.0), (0.5, 1.0, 1.5)


def brown_resnick(range: float, smoothness: float) -> mj.BrownResnick:
    return mj.BrownResnick(mj.PowerVariogram(range, smoothness))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=30, help="for each range and smoothness")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    sites = np.array(list(itertools.product(range(30), repeat=2)), dtype=float)
    priors = {name: tfd.Uniform(*ends) for name, ends in BOUNDS.items()}
    start, truths = brown_resnick(5.0, 1.0), list(itertools.product(RANGES, SMOOTHNESSES))
    designs = {
        "Pairs": mj.pairwise(sites, cutoff=3.0),
        "Vecchia 4": mj.vecchia(sites, 4),
        "Efficient": mj.efficient_design(jax.random.key(0), start, sites),
    }

    def one_field(number: int) -> dict[str, float]:
        repeat, row = divmod(number, len(truths))
        field_key, key = jax.random.split(jax.random.key(1000 * row + repeat))
        z = np.asarray(mj.simulate(field_key, brown_resnick(*truths[row]), sites, 1))
        found = {
            label: mj.fit(start, z, design, bounds=BOUNDS, sensitivity="outer", progress=False)
            for label, design in designs.items()
        }
        options = {"adjust": False, "progress": False}
        found["Efficient, posterior"] = mj.posterior(
            key, start, z, designs["Efficient"], priors, **options
        )
        return {"row": row} | {
            f"{label}: {name}": (float(result.params[name]) - value) ** 2
            for label, result in found.items()
            for name, value in zip(BOUNDS, truths[row], strict=True)
        }

    errors, lines = repeated("single_fields", one_field, arguments.fields * len(truths)), []
    for row, part in [*errors.groupby("row"), (None, errors)]:
        line = {"Range, smoothness": "All" if row is None else "{:g}, {:g}".format(*truths[row])}
        columns = part.filter(like=": ").items()
        lines.append(line | {name: f"{e.mean():.2g} ± {e.sem():.2g}" for name, e in columns})
    show(lines)
    for name in BOUNDS:
        ratios = errors.groupby("row").mean().filter(like=name)
        ratios = np.exp(np.log(ratios.div(ratios[f"Pairs: {name}"], axis=0)).mean())
        print("Geometric mean over the rows, in units of the pairs':", ratios.round(2).to_dict())


if __name__ == "__main__":
    main()
