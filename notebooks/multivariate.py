# %% [markdown]
# # Several variables at once
#
# Genton, Padoan and Sang (2015) extend max-stable processes to several variables. This notebook
# draws their Figures 1 to 3, and then fits one-day and five-day rain in Colorado together.

# %%
import os

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"


def husler_reiss(alpha, kappa, cross):
    """In the paper's parameters, for which Γ = cross² + (h / α)^κ."""
    variogram = mj.PowerVariogram(range=alpha * 2 ** (1 / kappa), smoothness=kappa)
    return mj.BrownResnick(mj.CrossVariogram(variogram, cross))


# %% [markdown]
# ## Figure 1: two variables at two locations
#
# θ⁽⁴⁾ counts the effectively independent ones among the four maxima. At distance 0 it is the
# coefficient of the two variables, 1.31 for λ = 0.8, and far apart it tends to twice that.

# %%
h = np.linspace(0, 100, 201)
panels = {
    "α, with κ = 0.5": {alpha: (alpha, 0.5) for alpha in np.linspace(1, 100, 10)},
    "κ, with α = 15": {kappa: (15, kappa) for kappa in np.linspace(0.5, 2, 10)},
}
figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, (label, settings) in zip(axes, panels.items(), strict=True):
    colours = plt.cm.ScalarMappable(plt.Normalize(min(settings), max(settings)), "viridis")
    for value, (alpha, kappa) in settings.items():
        theta = mj.cross_coefficient(husler_reiss(alpha, kappa, 0.8), h, order=4)
        ax.plot(h, theta, color=colours.to_rgba(value))
    ax.set(xlabel="Distance h", ylabel="θ⁽⁴⁾(h)", ylim=(1, 3))
    figure.colorbar(colours, ax=ax, label=label)
plt.show()

# %% [markdown]
# ## Figure 2: three variables at three locations
#
# The locations form a triangle with two sides h, and a third side h′ of at most 2h. The rows have
# a short, a medium and a long range; the parameter values are our choice.

# %%
side, share = np.meshgrid(np.linspace(0, 100, 51), np.linspace(0, 2, 21))
triangles = np.stack([side, side, share * side], axis=-1)
figure, axes = plt.subplots(3, 3, figsize=(10, 8), sharex=True, sharey=True, layout="constrained")
for row, alpha in zip(axes, (5, 15, 50), strict=True):
    for ax, (kappa, cross) in zip(row, ((0.5, 0.3), (1.0, 0.8), (1.8, 1.5)), strict=True):
        model = husler_reiss(alpha, kappa, cross * (1 - np.eye(3)))
        theta = mj.cross_coefficient(model, triangles, variables=(0, 1, 2))
        image = ax.contourf(side, share * side, theta, levels=np.linspace(1, 3.0001, 21))
        ax.set(title=f"α = {alpha}, κ = {kappa}, λ = {cross}", xlabel="h", ylabel="h′")
        ax.label_outer()
figure.colorbar(image, ax=axes, label="θ⁽³⁾(h, h, h′)", ticks=[1, 1.5, 2, 2.5, 3], shrink=0.6)
plt.show()

# %% [markdown]
# ## Figure 3: exact simulation
#
# Two variables on a 40 × 40 grid (the paper has 60 × 60), on the Gumbel scale. Each column is one
# draw. The smaller λ is, the more alike its two fields are.

# %%
axis = np.linspace(0, 100, 10 if QUICK else 40)
cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
both = mj.Sites(np.tile(cells, (2, 1)), variable=np.repeat([0, 1], len(cells)))
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for seed, (alpha, kappa, cross) in enumerate([(30, 0.5, 0.3), (15, 1.8, 1.5)]):
    z = mj.simulate(jax.random.key(seed), husler_reiss(alpha, kappa, cross), both, 1)
    fields = np.log(z).reshape(2, -1)
    for i, (ax, field) in enumerate(zip(axes[:, seed], fields, strict=True)):
        scale = {"vmin": fields.min(), "vmax": fields.max()}
        mj.plot.field(field, cells, label=f"Variable {i + 1}", ax=ax, **scale)
    axes[0, seed].set_title(f"α = {alpha}, κ = {kappa}, λ = {cross}")
plt.show()

# %% [markdown]
# ## One-day and five-day rain in Colorado
#
# The data are daily rain at 64 gauges, April to October of 1990–2019, from the R package evgam by
# Ben Youngman, which draws on GHCN-Daily. Each variable gets its own margins: a location and a
# scale for each gauge, and one shape.

# %%
daily, gauges = mj.datasets.colorado_rain()
gauges = gauges[:: 6 if QUICK else 1]
tables = {
    name: mj.block_maxima(daily[gauges.index], months=range(4, 11), days=days)
    for name, days in {"one_day": 1, "five_day": 5}.items()
}
maxima, sites = mj.read_maxima(tables, gauges)
maxima.attrs["units"] = "mm"
margins = mj.fit_gev(maxima, sites, shape="1")
z = margins.to_frechet(maxima)
margins.coefficients.filter(like="shape", axis=0).round(3)

# %% [markdown]
# ## Joint and separate models
#
# All are fitted to the same pairs, within and across the variables (the paper's 2-CI), so CLIC*
# can rank them. Lower is better. `Independent` gives each variable a model of its own.

# %%
power = mj.PowerVariogram(range=30.0, smoothness=0.7)
matern = mj.MultivariateMatern(range=100.0, smoothness=[0.4, 0.4], cross=0.8)
models = {
    "Hüsler–Reiss": mj.BrownResnick(mj.CrossVariogram(power, cross=0.7)),
    "Separate Brown–Resnick": mj.Independent(dict.fromkeys(tables, mj.BrownResnick(power))),
    "Extremal-Gaussian": mj.Schlather(matern),
    "Extremal-t": mj.ExtremalT(matern, df=3.0),
}
design = mj.pairwise(sites)
names = list(models)[: 2 if QUICK else None]
options = {"margins": margins, "joint": False, "progress": False}
fits = {name: mj.fit(models[name], maxima, design, **options) for name in names}
ranking = mj.compare(fits)
ranking.round(1)

# %%
best = fits[ranking.index[0]]
best.summary()

# %% [markdown]
# The standard errors count those of the margins. The extremal practical range gives the distances,
# in kilometres, at which the pairwise coefficient reaches 1.3 and 1.7.

# %%
mj.practical_range(best).round(1)

# %% [markdown]
# ## Fitted and empirical coefficients
#
# Grey dots are F-madogram estimates for pairs of gauges, and blue ones their means in bins.

# %%
h = np.linspace(0, 260, 256)
joint = {name: fit for name, fit in fits.items() if not name.startswith("Separate")}
pairs = [("one_day", "one_day"), ("five_day", "five_day"), ("one_day", "five_day")]
figure, axes = plt.subplots(1, 3, figsize=(12, 4), sharey=True, layout="constrained")
for ax, pair in zip(axes, pairs, strict=True):
    mj.plot.extremal_coefficients(z, sites, variables=pair, ax=ax)
    for (name, fit), dashes in zip(joint.items(), ("-", "--", "-."), strict=False):
        ax.plot(h, mj.cross_coefficient(fit, h, pair), dashes, color="black", label=name)
    ax.set_ylim(1, 2.3)
    ax.legend(loc="lower right")
plt.show()

# %% [markdown]
# ## Conditional return levels
#
# Between the gauges the margins are kriged. The left column is the ordinary 25-year level. In the
# middle it is conditional on the other variable passing its own 25-year level at the same place,
# and on the right on its doing so in Boulder, at the star.

# %%
steps = 8 if QUICK else 40
lon, lat = np.meshgrid(
    *(np.linspace(*gauges[c].agg(["min", "max"]), steps) for c in ("lon", "lat"))
)
grid = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
boulder = int(np.hypot(grid["lon"] + 105.27, grid["lat"] - 40.01).idxmin())
everywhere = pd.concat({name: grid.assign(variable=name) for name in tables})
kriged = margins.at(everywhere)

figure, axes = plt.subplots(2, 3, figsize=(10, 10), layout="constrained")
for row, (name, other) in zip(axes, (pairs[2], pairs[2][::-1]), strict=True):
    conditions = {f"Given {other} there": other, f"Given {other} in Boulder": (other, boulder)}
    levels = {"25-year level": kriged.return_level(25)} | {
        title: mj.conditional_return_level(best, everywhere, kriged, period=25, given=given)
        for title, given in conditions.items()
    }
    levels = pd.DataFrame(levels).loc[name]
    scale = {"vmin": levels.min(axis=None), "vmax": levels.max(axis=None)}
    for ax, title in zip(row, levels, strict=True):
        mj.plot.field(levels[title].to_numpy(), grid, label=f"{name} (mm)", ax=ax, **scale)
        ax.set_title(title)
    row[2].plot(*grid.loc[boulder], "*", color="white", markeredgecolor="black", markersize=12)
plt.show()
