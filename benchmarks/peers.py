"""Timing other programs, as they are installed. Each function gives None if its peer is absent.

- SpatialExtremes and mvPot are R packages.
- The R code of Huser, Stein and Zhong is not a package: set VECCHIA_R_CODE to the path of their
  `code/simulation/MLE_BrownResnick.R`. It needs the R packages mvtnorm and partitions.
  Without Rfast, base R stands in for the two small functions that it takes from there.
- `spatial-extremes` is a Python package.
"""

import importlib.util
import os
import shutil
import subprocess
import time

import numpy as np


def spatial_extremes(calls: list[str], **matrices) -> float | None:
    """The mean seconds of some R calls, which can read `matrices` by name."""
    printed = _run_r(["SpatialExtremes"], _timed("; ".join(calls)), matrices)
    return printed[0] / len(calls) if printed else None


def spatial_extremes_process(script: str, folder: str) -> float | None:
    """The seconds of a whole R process, which loads the package and runs `script` in `folder`."""
    start = time.perf_counter()
    printed = _run_r(["SpatialExtremes"], f'setwd({folder!r}){script}cat("RESULT 1")', {})
    return time.perf_counter() - start if printed else None


def vecchia_authors(z, coords, design, range_, variance) -> tuple[float, float] | None:
    """Their seconds and log-likelihood, for sites that stand in the design's order."""
    if not (path := os.environ.get("VECCHIA_R_CODE")):
        return None
    count = len(coords)
    subsets, weights = np.asarray(design.subsets), np.asarray(design.weights)
    neighbours = np.full((design.order - 1, count), np.nan)
    for subset in subsets[weights > 0]:
        *earlier, site = np.sort(subset[subset >= 0])
        neighbours[: len(earlier), site] = np.add(earlier, 1)
    call = f"nlogVecchialik.BR(c({range_}, {variance}), z, h, 1, 1:{count}, neighbours)"
    script = f"""
        source(Sys.getenv("VECCHIA_R_CODE"))
        if (!require(Rfast, quietly = TRUE)) {{
            rowprods <- function(x) Reduce(`*`, asplit(x, 2))
            comb_n <- utils::combn
        }}
        h <- as.matrix(dist(coords))
        set.seed(1)
        {_timed(f"value <- {call}")}
        cat("", format(-value, digits = 12))
    """
    if not os.path.isfile(path):
        raise SystemExit(f"VECCHIA_R_CODE names {path}, which is not a file.")
    matrices = {"z": z, "coords": coords, "neighbours": neighbours}
    printed = _run_r(["mvtnorm", "partitions"], script, matrices)
    return (printed[0], printed[1]) if printed else None


def mvpot_censored(storms, coords, range_, smoothness) -> tuple[float, float] | None:
    """Its seconds and log-likelihood, for Brown–Resnick storms that are censored at 1."""
    call = "censoredLikelihoodBR(rows, data.frame(coords), gamma, rep(1, ncol(z)), 499, rule)"
    script = f"""
        gamma <- function(h) (sqrt(sum(h^2)) / {range_})^{smoothness}
        rows <- lapply(seq_len(nrow(z)), function(i) z[i, ])
        rule <- genVecQMC(499, ncol(z) - 1)$genVec
        set.seed(1)
        {_timed(f"v <- {call}")}
        cat("", format(-v, digits = 12))
    """
    printed = _run_r(["mvPot"], script, {"z": storms, "coords": coords})
    return (printed[0], printed[1]) if printed else None


def python_fit(model: str, z, coords) -> float | None:
    """The seconds of a pairwise fit by `spatial-extremes`, from its own default start."""
    if importlib.util.find_spec("spatial_extremes") is None:
        return None
    import spatial_extremes as peer

    start = time.perf_counter()
    peer.fit_pairwise_likelihood(getattr(peer, model), np.asarray(z), np.asarray(coords))
    return time.perf_counter() - start


def _timed(code: str) -> str:
    return f'cat("\\nRESULT", system.time({{{code}}})[["elapsed"]])'


def _run_r(packages: list[str], script: str, matrices: dict) -> list[float]:
    if shutil.which("Rscript") is None:
        return []
    lines = [f'if (!require({name}, quietly = TRUE)) quit(save = "no")' for name in packages]
    for name, matrix in matrices.items():
        matrix = np.asarray(matrix, dtype=float)
        values = ",\n".join("NA" if np.isnan(v) else repr(v) for v in matrix.T.ravel().tolist())
        lines.append(f"{name} <- matrix(c({values}), nrow = {len(matrix)})")
    program = "\n".join([*lines, script, ""])
    run = subprocess.run(["Rscript", "-"], input=program, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"R failed: {run.stderr}")
    return [float(word) for word in run.stdout.partition("RESULT")[2].split()]
