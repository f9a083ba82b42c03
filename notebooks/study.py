# %% [markdown]
# # A simulation study
#
# Which estimator should fit a Brown–Resnick process to 40 years of maxima at 25 stations? `study`
# simulates data sets from a known truth, and fits each of them in every way that we name.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

truth = mj.BrownResnick(mj.PowerVariogram(range=30.0, smoothness=1.0))

# %% [markdown]
# The stations are drawn afresh for each data set, so that the answer does not hang on one layout.
# Two likelihoods stand beside least squares on the F-madogram.


# %%
def designs(key):
    sites = 100 * np.asarray(jax.random.uniform(key, (25, 2)))
    pairs = mj.pairwise(sites)
    return {
        "all pairs": pairs,
        "Vecchia": mj.vecchia(sites, order=2 if QUICK else 3),
        "F-madogram": mj.LeastSquares(pairs),
    }


table = mj.study(
    jax.random.key(0),
    truth,
    designs,
    n=40,
    repeats=16 if QUICK else 300,
    guess=False,
    progress=False,
)
table.head(6)

# %% [markdown]
# Every figure in the summary has its Monte Carlo error. Efficiency is the RMSE of the first design
# over that of each other one, so higher is better.

# %%
summary = mj.study_summary(table)
summary.drop(columns=["truth", "intervals"]).T.round(3)

# %% [markdown]
# ## The estimates

# %%
names = list(table["design"].unique())
figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for axes, (parameter, rows) in zip(panels, table.groupby("parameter"), strict=False):
    rows = rows[rows["converged"]]
    axes.boxplot([rows["estimate"][rows["design"] == name] for name in names], tick_labels=names)
    axes.axhline(rows["truth"].iloc[0], color="C3", linewidth=1)
    axes.set(title=f"Estimates of the {parameter}")
overall = summary.xs("range", level="parameter")
errors = 1.96 * overall["overall_efficiency_error"]
panels[2].errorbar(names, overall["overall_efficiency"], errors, fmt="o", capsize=4)
panels[2].axhline(1, color="grey", linewidth=1)
panels[2].margins(x=0.2)
panels[2].set(title="Overall efficiency, with 95% intervals")
plt.show()

# %% [markdown]
# ## The intervals
#
# The first hundred 95% intervals for the range, in order of their estimates. Red ones miss.

# %%
figure, panels = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", sharey=True)
for axes, name in zip(panels, names, strict=False):
    rows = table.query("design == @name and parameter == 'range' and repeat < 100")
    rows = rows.sort_values("estimate")
    covers = rows["truth"].between(rows["lower"], rows["upper"])
    axes.vlines(range(len(rows)), rows["lower"], rows["upper"], np.where(covers, "C0", "C3"))
    axes.axhline(truth.variogram.range, color="black", linewidth=1)
    coverage, error = summary.loc[(name, "range"), ["coverage", "coverage_error"]]
    axes.set(title=f"{name}: {coverage:.1%} ± {error:.1%} of all intervals cover", xticks=[])
panels[0].set(ylabel="range")
plt.show()

# %% [markdown]
# For a larger study, add `out="folder"` to keep the finished batches, and `client=` to run them on
# a Dask cluster. The table stays the same.
