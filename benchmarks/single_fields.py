"""Single 30 × 30 Brown–Resnick fields: the Vecchia posterior mean beside the pairwise estimate.

Both start from the same model, and both are held to the priors' support. Pairs are those at most
--cutoff apart. Times leave out the first field, which compiles.
"""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from benchmarks.running import show

BOUNDS = {"range": (0.0, 20.0), "smoothness": (0.0, 2.0)}
RANGES, SMOOTHNESSES = (1.0, 3.0, 8.0), (0.5, 1.0, 1.5)


def brown_resnick(range: float, smoothness: float) -> mj.BrownResnick:
    return mj.BrownResnick(mj.PowerVariogram(range, smoothness))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=20, help="for each range and smoothness")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--cutoff", type=float, default=3.0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.MaxjaxWarning)
    sites = np.array(list(itertools.product(range(30), repeat=2)), dtype=float)
    vecchia, pairs = mj.vecchia(sites, arguments.order), mj.pairwise(sites, cutoff=arguments.cutoff)
    priors = {name: tfd.Uniform(*ends) for name, ends in BOUNDS.items()}
    start, rows = brown_resnick(5.0, 1.0), []
    for number, truth in enumerate(itertools.product(RANGES, SMOOTHNESSES)):
        for repeat in range(arguments.fields):
            field_key, key = jax.random.split(jax.random.key(1000 * number + repeat))
            z = np.asarray(mj.simulate(field_key, brown_resnick(*truth), sites, 1))
            wall, cpu = time.perf_counter(), time.process_time()
            posterior = mj.posterior(key, start, z, vecchia, priors, adjust=False, progress=False)
            row = {"truth": truth, "wall": time.perf_counter() - wall}
            row |= {"cpu": time.process_time() - cpu, "flagged": not posterior.reliable}
            fit = mj.fit(start, z, pairs, bounds=BOUNDS, sensitivity="outer", progress=False)
            row["unconverged"] = not fit.converged
            for name, value in zip(BOUNDS, truth, strict=True):
                row[f"{name}, Vecchia"] = (posterior.mean[name] - value) ** 2
                row[f"{name}, pairwise"] = (float(fit.params[name]) - value) ** 2
            rows.append(row)
        print(f"{truth}: {rows[-1]['cpu']:.2f} s of CPU for the last field", flush=True)
    report(pd.DataFrame(rows))


def report(results: pd.DataFrame) -> None:
    first = results.iloc[0]
    print(f"\nThe first field, with compiling: {first.wall:.0f} s, and {first.cpu:.0f} s of CPU")
    results.loc[0, ["wall", "cpu"]] = np.nan
    print(f"Flagged posteriors: {results['flagged'].sum()}; pairwise fits that did not converge:")
    print(f"{results['unconverged'].sum()}. All {len(results)} of each are kept.")
    lines = []
    for truth, part in [*results.groupby("truth"), ("All", results)]:
        errors = part.filter(like=", ")
        line = {"Range, smoothness": str(truth).strip("()")}
        line |= {name: f"{e.mean():.3g} ± {e.sem():.2g}" for name, e in errors.items()}
        lines.append(
            line | {"Wall (s)": f"{part.wall.mean():.2f}", "CPU (s)": f"{part.cpu.mean():.2f}"}
        )
    show(lines)


if __name__ == "__main__":
    main()
