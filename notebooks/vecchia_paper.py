# %% [markdown]
# # The Vecchia likelihood for spatial extremes
#
# This notebook follows Huser, Stein and Zhong (2022), *Vecchia likelihood approximation for
# accurate and fast inference in intractable spatial extremes models*. The first half is their
# exact Gaussian theory. The second half is their application, on US temperatures in place of the
# Red Sea. Figures and tables carry the paper's numbers. Most of the run time is compilation.

# %%
import os
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
warnings.showwarning = lambda message, kind, *where: print(f"{kind.__name__}: {message}")
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

key = jax.random.key(0)
ORDERINGS = ["coordinate", "random", "middle_out", "maximin"]


def grid(side):
    return np.array([(x, y) for y in range(side) for x in range(side)]) + 1.0


def panels(rows, columns, width, height, **options):
    options = {"layout": "constrained", "squeeze": False, "dpi": 80} | options
    return plt.subplots(rows, columns, figsize=(width, height), **options)[1]


# %% [markdown]
# ## The Vecchia process (Figure 1)
#
# A Vecchia likelihood is the density of a process, in which each site depends on its d − 1 nearest
# predecessors. Here are its fields, all from the same noise, and its Kullback–Leibler divergence
# from the true process.

# %%
square = grid(8 if QUICK else 32)
orders = [2] if QUICK else [2, 3, 5, 13]
models = [mj.Gaussian(mj.PoweredExponential(5, smoothness)) for smoothness in (1, 1.5)]

for row, model in zip(panels(2, len(orders) + 1, 12, 5.4), models, strict=True):
    fields = {}
    for order in orders:
        design = mj.vecchia(square, order, ordering="coordinate")
        title = f"d = {order}, divergence {mj.kl_divergence(model, design):.1f}"
        fields[title] = mj.simulate_vecchia(key, model, design, 1)
    fields["True process"] = mj.simulate(key, model, square, 1)
    for ax, (title, field) in zip(row, fields.items(), strict=True):
        image = ax.imshow(field.reshape(int(square.max()), -1), origin="lower", vmin=-3, vmax=3)
        ax.set(title=title, xticks=[], yticks=[])
    row[0].set_ylabel(f"Smoothness {model.correlation.smoothness:g}")
    plt.colorbar(image, ax=row, shrink=0.8)
plt.show()

# %% [markdown]
# ## Orderings (Figure 2)
#
# The black site is the 220th or the 750th of each ordering. Its predecessors are blue, and the 12
# nearest of them are orange.

# %%
for column, ordering in zip(panels(2, 4, 11, 5.8).T, ORDERINGS, strict=True):
    terms = mj.vecchia(square, 13, ordering=ordering, key=key).subsets
    for ax, place in zip(column, (20, 50) if QUICK else (220, 750), strict=True):
        site, *neighbours = terms[place - 1]
        ax.scatter(*square.T, s=4, color="lightgrey")
        ax.scatter(*square[terms[:place, 0]].T, s=10, color="C0")
        ax.scatter(*square[neighbours].T, s=22, color="C1", marker="s")
        ax.scatter(*square[site], s=40, color="black")
        ax.set(title=f"{ordering}, site {place}", xticks=[], yticks=[], aspect="equal")
plt.show()

# %% [markdown]
# ## Numbers of terms (Table 1)
#
# On a 10 × 10 grid, a composite likelihood of order d keeps the subsets no wider than a cutoff.
# A Vecchia likelihood has 199 terms at any order.

# %%
sites = grid(10)
cutoffs = {"1": 1, "√2": 2**0.5, "2": 2, "√5": 5**0.5, "√8": 8**0.5}
narrowest = {2: 1} if QUICK else {2: 1, 3: 2**0.5, 4: 2**0.5, 5: 2}

composite = {
    (order, name): mj.composite(sites, order, cutoff=cutoff)
    for order, least in narrowest.items()
    for name, cutoff in cutoffs.items()
    if cutoff >= least and (name == "2" or not QUICK)
}
vecchia = {
    (order, ordering): mj.vecchia(sites, order, ordering=ordering, key=key)
    for order in ([3] if QUICK else [2, 3, 4, 5, 9, 13, 21])
    for ordering in ORDERINGS
}


def table(designs, value):
    """A row per order, and a column per cutoff or ordering."""
    cells = {}
    for (order, column), design in designs.items():
        cells.setdefault(column, {})[order] = value(design)
    return pd.DataFrame(cells).sort_index().rename_axis("d")


table(composite, lambda design: design.n_terms).fillna(0).astype(int)

# %% [markdown]
# ## Asymptotic relative efficiency (Table 2)
#
# Each entry is the standard deviation of the maximum likelihood estimator over that of the design,
# in per cent, for the exponential correlation with range 5. The cutoffs, and the coordinate and
# middle-out orderings, match the paper to 0.1 points. The other two orderings depend on the key.


# %%
def efficiencies(model, designs):
    found = table(designs, lambda design: 100 * float(mj.efficiency(model, design).overall))
    return found.map("{:.2f}".format).replace("nan", "")


exponential = mj.Gaussian(mj.Exponential(5))
efficiencies(exponential, composite | vecchia)

# %% [markdown]
# More terms mostly make a composite likelihood *worse*: they count the same information again.
#
# ## Efficiency against the range (Figure 3)
#
# Composite likelihoods with cutoff 2 are orange, Vecchia likelihoods in the coordinate ordering are
# blue, and lines thicken with the order. Standard deviations are for one field.


# %%
def curves(model, designs, name, values):
    left, right = panels(1, 2, 11, 4)[0]
    for kind, colour, label in ("2", "C1", "Composite"), ("coordinate", "C0", "Vecchia"):
        chosen = {order: design for (order, column), design in designs.items() if column == kind}
        for rank, (order, design) in enumerate(chosen.items()):
            found = [mj.efficiency(mj.replace(model, **{name: v}), design) for v in values]
            style = {"color": colour, "lw": 0.6 + 0.4 * rank, "label": f"{label}, d = {order}"}
            left.plot(values, [one.stderr[name] for one in found], **style)
            right.plot(values, [100 * one.marginal[name] for one in found], **style)
    k = found[0].names.index(name)
    left.plot(values, [one.full_cov[k, k] ** 0.5 for one in found], "k--", label="Full likelihood")
    left.set(xlabel=name, ylabel="Asymptotic standard deviation")
    right.set(xlabel=name, ylabel="Relative efficiency (%)")
    left.figure.legend(*left.get_legend_handles_labels(), loc="outside right center")
    plt.show()


points = 3 if QUICK else 20
curves(exponential, composite | vecchia, "range", np.linspace(0.5, 10, points))

# %% [markdown]
# ### The exchangeable model
#
# Every two sites have the same correlation, so nothing is gained from being near. The table is for
# a correlation of 0.5.

# %%
exchangeable = mj.Gaussian(mj.Exchangeable(0.5))
curves(exchangeable, composite | vecchia, "rho", np.linspace(0.02, 0.97, points))
efficiencies(exchangeable, composite | vecchia)

# %% [markdown]
# ### The powered exponential model
#
# Range and smoothness are both estimated. The curves are for the smoothness, and the table gives
# the overall efficiency at range 5 and smoothness 1.5. Pairs at one distance cannot identify two
# parameters, so three designs of order 2 are left out.

# %%
powered = mj.Gaussian(mj.PoweredExponential(5, 1.5))
one_distance = [(2, "1"), (2, "coordinate"), (2, "middle_out")]
designs = {name: one for name, one in (composite | vecchia).items() if name not in one_distance}
curves(powered, designs, "smoothness", np.linspace(0.2, 1.9, points))
efficiencies(powered, designs)

# %% [markdown]
# ### The weight of the conditioning sets
#
# The Vecchia likelihood gives them the weight ω = −1. `best_omega` follows the derivative of the
# efficiency to the best weight.

# %%
rows = {}
for name, model in {"exponential": exponential, "exchangeable": exchangeable}.items():
    for order in [3] if QUICK else [3, 4, 5]:
        plain = vecchia[order, "coordinate"]
        omega = mj.best_omega(model, plain)
        tuned = mj.vecchia(sites, order, ordering="coordinate", omega=omega)
        rows[name, order] = omega, *(100 * mj.efficiency(model, d).overall for d in (plain, tuned))
columns = ["best ω", "efficiency at −1", "at the best ω"]
pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), columns, float).round(3)

# %% [markdown]
# ## Application: summer heat in the United States
#
# The data are summer maxima of temperature at 424 stations of the US Historical Climatology
# Network, 1911–2010, from the R package SpatialExtremes by Mathieu Ribatet. Each station gets its
# own GEV distribution, with no trend.
#
# The model is the paper's anisotropic Brown–Resnick process, (15) and (16), with distances in
# kilometres. The paper's grid had too few distances to identify the smoothness. These stations are
# irregular, so we estimate it.

# %%
maxima, stations = mj.datasets.ushcn_temperature()
if QUICK:
    maxima, stations = maxima.iloc[-30:, ::5], stations.iloc[::5]
margins = mj.fit_gev(maxima, stations)
z = margins.to_frechet(maxima)

variogram = mj.PowerVariogram(range=300, smoothness=1)
model = mj.BrownResnick(mj.Anisotropic(variogram, ratio=1, angle=0, origin=(-96, 39)))

# %% [markdown]
# ### Vecchia against composite likelihoods, by log score (Table 5)
#
# The last tenth of the maximin ordering is held out, and each of those stations is predicted from
# its four nearest training stations. Composite likelihoods keep the narrowest m·D subsets, for D
# stations. Lower scores are better, and `stderr` is that of the difference from the best, over the
# years. To keep the run short, Vecchia stops at order 4 where the paper goes to 5.


# %%
def build(family, order, option, sites):
    if family == "Vecchia":
        return mj.vecchia(sites, order, ordering=option, key=key)
    return mj.composite(sites, order, terms=option * len(sites))


def estimator(*setting, fixed=()):
    return lambda z, sites: mj.fit(model, z, build(*setting, sites), fixed=fixed, progress=False)


def validate(candidates):
    return mj.cross_validate(candidates, z, stations, neighbours=1 if QUICK else 4)


settings = [("Vecchia", order, ordering) for order in (2, 3, 4) for ordering in ORDERINGS]
settings += [("composite", 2, m) for m in (2, 4, 8)] + [("composite", 3, m) for m in (2, 8)]
if QUICK:
    settings = [("Vecchia", 2, "maximin")]

scores = validate({setting: estimator(*setting) for setting in settings})
estimates = pd.DataFrame([fit.params for fit in scores["fit"]], scores.index)
shown = scores.drop(columns="fit").round(1).join(estimates.round(2))
shown.rename_axis(["likelihood", "d", "ordering or m"])

# %% [markdown]
# Vecchia scores improve with the order in every ordering, and order 4 takes the first three
# places. Unlike on the Red Sea, though, the best pairwise likelihood is within one standard error
# of the winner. On irregular sites the maximin ordering ends with stations that have a close
# neighbour, so this score tests short distances, where a truncated likelihood has all its terms.
#
# From here on we use the best design of each kind with an order of at most 3, which is quick enough
# to refit a hundred times.
#
# ### Is the process anisotropic?
#
# The isotropic model fixes the ratio and the angle. On one design, CLIC and the adjusted
# likelihood-ratio test can compare the two models too.

# %%
best = {}
for setting in scores.index:
    if setting[1] <= 3:
        best.setdefault(setting[0], setting)
print(best)

candidates = {}
for family, setting in best.items():
    candidates[family, "anisotropic"] = lambda z, sites, fit=scores["fit"][setting]: fit
    candidates[family, "isotropic"] = estimator(*setting, fixed=("ratio", "angle"))
four = validate(candidates)
four.drop(columns="fit").round(1)

# %%
pair = {shape: four["fit"]["Vecchia", shape] for shape in ("isotropic", "anisotropic")}
print(mj.likelihood_ratio_test(*pair.values()))
mj.compare(pair).round(1)

# %% [markdown]
# ### The fit to all stations, with jackknife intervals
#
# The jackknife leaves out each year in turn. Like the Godambe errors, it treats the margins as
# known here; `margins=margins` would refit them too.

# %%
design = build(*best["Vecchia"], stations)
fit = mj.fit(model, z, design, progress=False)
intervals = {
    "Godambe": fit.conf_int(),
    "jackknife": mj.jackknife(fit, z, design, progress=False).conf_int(),
}
report = pd.DataFrame({"estimate": fit.params}).round(3)
for method, ends in intervals.items():
    report[method] = [f"{ends[name][0]:.3f} to {ends[name][1]:.3f}" for name in fit.names]
report

# %% [markdown]
# ### Contours and validation sites (Figure 6)
#
# On the left are contours of the fitted extremal coefficient, over the empirical coefficients by
# lag. On the right, the validation stations are orange.

# %%
left, right = panels(1, 2, 12, 4.4, width_ratios=[1, 1.4])[0]
mj.plot.coefficient_contours(z, stations, fit, ax=left)
mj.plot.sites(stations, ax=right)
held = stations.iloc[mj.hold_out(stations)[1]]
right.scatter(held["lon"], held["lat"], s=30, color="C1", marker="s", zorder=4)
plt.show()

# %% [markdown]
# ### Coefficients by distance (Figure 7)
#
# The four models above, each against the distance that its own anisotropy defines.

# %%
for row, family in zip(panels(len(best), 2, 11, 7.5, sharey=True), best, strict=True):
    for ax, shape in zip(row, ("anisotropic", "isotropic"), strict=True):
        one = four["fit"][family, shape]
        mj.plot.extremal_coefficients(z, stations, one, anisotropic=shape == "anisotropic", ax=ax)
        ax.set_title(f"{family}, {shape}")
plt.show()

# %% [markdown]
# ### Coefficients by direction, and refits on thinned stations (Figure 8)
#
# Both designs are fitted again to the first half, quarter, eighth and sixteenth of the maximin
# ordering.

# %%
shares = [1] if QUICK else [1, 1 / 2, 1 / 4, 1 / 8, 1 / 16]
thinned = {}
for share in shares:
    kept = stations if share == 1 else stations.iloc[mj.hold_out(stations, 1 - share)[0]]
    for family, setting in best.items():
        thinned[family, len(kept)] = estimator(*setting)(z[kept.index], kept)
rows = {name: one.params | {"status": one.status.label} for name, one in thinned.items()}
refits = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows))
refits.rename_axis(["likelihood", "stations"]).sort_index().round(3)

# %% [markdown]
# Boxes hold the empirical coefficients of the pairs within 15° of each direction. Curves are the
# fitted ones, from the middle of the country, and darken as the stations thin out.

# %%
pairs = mj.empirical_coefficients(z, stations)
pairs["bin"] = pairs["distance"] // 250 * 250 + 125
distances = np.linspace(10, 2500, 3 if QUICK else 30)


def line(degrees):
    """For each distance, two points that far apart, on a short arc through the origin."""
    angle, half = np.radians(degrees), np.degrees(distances / 6371) / 2
    step = half[:, None] * [np.cos(angle) / np.cos(np.radians(39)), np.sin(angle)]
    return [mj.Sites(np.array([[-96, 39] - s, [-96, 39] + s]), lonlat=True) for s in step]


axes = panels(2, 3, 12, 7, sharex=True, sharey=True).ravel()
for ax, degrees in zip(axes, range(15, 180, 30), strict=True):
    sector = pairs[abs(np.degrees(pairs["direction"]) - degrees) <= 15].query("distance < 2500")
    places, boxes = zip(*sector.dropna().groupby("bin")["coefficient"], strict=True)
    style = {"widths": 150, "showfliers": False, "medianprops": {"color": "black"}}
    ax.boxplot(boxes, positions=places, manage_ticks=False, **style)
    ends = line(degrees)
    chords = [np.linalg.norm(np.subtract(*two.coords)) for two in ends]
    for i, ((family, count), one) in enumerate(thinned.items()):
        shade = plt.get_cmap("Blues" if family == "Vecchia" else "Oranges")(0.4 + 0.15 * (i // 2))
        theta = [one.model.extremal_coefficient(two) for two in ends]
        ax.plot(chords, theta, color=shade, label=f"{family}, {count}")
    ax.set(title=f"{degrees}° from east", xlabel="Distance (km)", ylabel="Extremal coefficient θ")
    ax.label_outer()
ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", title="Stations")
plt.show()

# %% [markdown]
# ## What the data say
#
# - The evidence for anisotropy is weak. The test gives p ≈ 0.1, the interval for the ratio holds 1,
#   and the isotropic models predict at least as well.
# - The jackknife and Godambe intervals agree closely.
# - The pairwise fit sees only short distances, and is far too dependent at long ones. The Vecchia
#   fit is closer there and moves less when the stations are thinned, as in the paper, but it is too
#   weakly dependent below 1000 km.
# - Both estimates of the smoothness rise as the stations thin out, so one stationary power
#   variogram does not describe the whole country at every scale.
