import functools

import jax
import numpy as np

import maxjax as mj
from maxjax.numerics.roots import covariance_root

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

X = np.linspace(0, 1, 30)
H = abs(X - X[:, None])
roots = jit(jax.vmap(covariance_root))


def test_roots_give_back_regular_pinned_and_singular_covariances():
    matrices = np.stack(
        [np.exp(-H), np.minimum.outer(X, X), np.exp(-(H**2)), np.outer(X, X), 0 * H]
    )
    root = roots(matrices)
    np.testing.assert_allclose(root @ root.mT, matrices, rtol=0, atol=1e-13)
    assert np.linalg.matrix_rank(root[3], tol=1e-12) == 1


def test_what_is_no_covariance_gives_nan():
    lopsided = np.exp(-H) + 0.01 * np.tri(30, k=-1)
    matrices = np.stack([np.exp(-(H**2.01)), -np.eye(30), lopsided, np.nan * H, np.inf + H])
    assert np.isnan(roots(matrices)).all()
