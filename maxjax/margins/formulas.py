"""Formulas for the margins' parameters, and the design matrices that they give.

formulaic evaluates the Python inside a formula, and formulas are read from saved fits. So only
arithmetic and a fixed list of functions are let through, in a fit and in a file alike.
"""

import ast
import dataclasses
import functools
import itertools
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.margins.tables import joined

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from scipy.sparse import csr_array

_ELEMENTARY = ("abs", "cos", "exp", "log", "log10", "log1p", "maximum", "minimum", "sin", "sqrt")
_MATHS = {name: getattr(np, name) for name in (*_ELEMENTARY, "pi")}
_FUNCTIONS = {"C", "I", "bs", "cc", "center", "cr", "poly", "scale", *_ELEMENTARY}
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Name, ast.keyword, ast.UnaryOp, ast.unaryop),
    *(ast.Compare, ast.cmpop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """How one parameter varies: by a formula, or freely from site to site if that is None.

    `sites` and `times` are the covariates of the fit, which fix the knots of any spline. With
    several variables each has a surface of its own, unless the formula reads `variable` itself.
    """

    parameter: str
    formula: str | None
    sites: pd.DataFrame
    times: pd.DataFrame

    def __post_init__(self) -> None:
        known = [*self.sites, *self.times, "site"]
        if unknown := sorted(self.variables - set(known)):
            raise ValueError(
                f"{self.parameter}={self.formula!r} uses {listing(unknown)}, but the covariates "
                f"are {listing(known, 20)}. Pass them as columns of sites, or of covariates."
            )
        if both := self.variables & set(self.sites) & set(self.times):
            raise ValueError(f"{listing(both)} is a covariate of both sites and times: rename one.")

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """The covariates that the formula reads."""
        return frozenset(() if self.formula is None else _variables(self.parameter, self.formula))

    @property
    def in_time(self) -> bool:
        """Whether the parameter changes from row to row."""
        return bool(self.variables & set(self.times))

    @property
    def by_site(self) -> bool:
        """Whether some coefficient belongs to one site alone."""
        return self.formula is None or "site" in self.variables

    def columns(self, sites: pd.DataFrame) -> list[str]:
        """The names of the coefficients."""
        if self._by_variable:
            own = self._by_variable.items()
            return [f"{self.parameter}[{v}:{c}]" for v, part in own for c in part.spec.column_names]
        names = sites.index if self.formula is None else self.spec.column_names
        return [f"{self.parameter}[{joined(name)}]" for name in names]

    def matrix(self, sites: pd.DataFrame, times: pd.DataFrame) -> "csr_array":
        """The sparse design matrix: a row per site, or if `in_time` per time and then site."""
        from scipy import sparse

        if self.formula is None:
            return sparse.eye_array(len(sites), format="csr")
        if self._by_variable:
            return self._side_by_side(sites, times)
        table = self._table(sites, times)
        for name in table.select_dtypes(exclude="number"):
            if new := set(table[name]) - set(self._table(self.sites, self.times)[name]):
                raise ValueError(f"{name} is {listing(new)}, which the margins were not fitted to.")
        return sparse.csr_array(self._evaluate(self.spec, table), dtype=float)

    @functools.cached_property
    def _by_variable(self) -> dict[object, "Surface"]:
        if self.formula is None or "variable" not in self.sites or "variable" in self.variables:
            return {}
        kinds = self.sites["variable"].to_numpy()
        names = pd.unique(kinds).tolist()
        same = functools.partial(Surface, self.parameter, self.formula, times=self.times)
        parts = {v: same(self.sites[kinds == v]) for v in names}
        return parts if len(parts) > 1 else {}

    def _side_by_side(self, sites: pd.DataFrame, times: pd.DataFrame) -> "csr_array":
        """Each variable's columns, which are zero at the other variables' sites."""
        from scipy import sparse

        if "variable" not in sites or not sites["variable"].isin(list(self._by_variable)).all():
            raise ValueError(
                f"The margins are for the variables {listing(map(repr, self._by_variable))}: give "
                "the new sites a column named variable, which holds one of them."
            )
        blocks, rows = [], len(times) if self.in_time else 1
        for name, part in self._by_variable.items():
            own = (sites["variable"] == name).to_numpy()
            scatter = sparse.eye_array(rows * len(sites), format="csc")[:, np.tile(own, rows)]
            nothing = sparse.csr_array((0, len(part.spec.column_names)))
            blocks.append(scatter @ (part.matrix(sites[own], times) if own.any() else nothing))
        return sparse.hstack(blocks, format="csr")

    @functools.cached_property
    def spec(self) -> "ModelSpec":
        from formulaic import ModelSpec

        spec = ModelSpec.from_spec(self.formula, output="sparse", na_action="raise")
        return self._evaluate(spec, self._table(self.sites, self.times)).model_spec

    def _evaluate(self, spec: "ModelSpec", table: pd.DataFrame) -> Any:
        from formulaic.errors import DataMismatchWarning

        try:
            with warnings.catch_warnings(), np.errstate(divide="raise", invalid="raise"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(table, context=_MATHS)
        except Exception as error:
            reason = str(error).splitlines()[0]
            raise ValueError(f"{self.parameter}={self.formula!r} failed: {reason}") from None

    def _table(self, sites: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
        rows = len(times) if self.in_time else 1
        columns = {}
        for name in sorted(self.variables):
            source, what = (times, "row") if name in self.times else (sites, "site")
            if name == "site" and name not in source:
                source = pd.DataFrame({name: [str(label) for label in sites.index]})
            if name not in source:
                raise ValueError(f"{self.parameter}={self.formula!r} needs {name} for each {what}.")
            if (absent := source[name].isna().to_numpy()).any():
                raise ValueError(f"{name} is missing for {what} {listing(source.index[absent])}.")
            values = source[name].to_numpy(float if source[name].dtype.kind in "iuf" else object)
            columns[name] = values.repeat(len(sites)) if what == "row" else np.tile(values, rows)
        return pd.DataFrame(columns, index=pd.RangeIndex(rows * len(sites)))


class Scaling(Surface):
    """The log of a factor on loc and scale. At each site its mean over the rows of the fit is 0.

    So the other formulas describe the middle of the record, whatever the origin of a covariate.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.in_time:
            raise ValueError(
                f'scaling must name a covariate in time, such as "year", not {self.formula!r}. '
                "Pass others as columns of covariates."
            )

    def columns(self, sites: pd.DataFrame) -> list[str]:
        return [name for name in super().columns(sites) if not name.endswith("Intercept]")]

    def matrix(self, sites: pd.DataFrame, times: pd.DataFrame) -> "csr_array":
        from scipy import sparse

        matrix = super().matrix(sites, times)
        fitted = matrix if times is self.times else super().matrix(sites, self.times)
        weights = np.full((1, len(self.times)), 1 / len(self.times))
        mean = sparse.kron(weights, sparse.eye_array(len(sites))) @ fitted
        matrix = sparse.csr_array(matrix - sparse.kron(np.ones((len(times), 1)), mean))
        kept = np.flatnonzero(np.isin(super().columns(sites), self.columns(sites)))
        if times is self.times and sites is self.sites:
            sizes, whole = (abs(m).sum(axis=0)[kept] for m in (matrix, fitted))
            if (still := sizes <= 1e-12 * whole).any():
                raise ValueError(
                    f"{listing(np.array(self.columns(sites))[still])} does not change in time. "
                    'For a scaling that varies by site, write it as in "year + year:elevation".'
                )
        return matrix[:, kept]


def formulas_of(
    given: Mapping[str, str | None], sites: pd.DataFrame, times: pd.DataFrame
) -> tuple[Surface, ...]:
    """The surfaces of some formulas, by parameter. A scaling of None is left out."""
    return tuple(
        (Scaling if name == "scaling" else Surface)(name, formula, sites, times)
        for name, formula in given.items()
        if name != "scaling" or formula is not None
    )


def _variables(parameter: str, formula: str) -> set[str]:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser.algos import tokenize

    example = 'a formula such as "x + y" or "1", or None for a value per site'
    if not isinstance(formula, str) or formula.strip() == "0":
        gumbel = Message(", but ", Option("shape_penalty", 1e6), " gives Gumbel margins")
        refusal = f"{parameter} must be {example}, not {formula!r}. It cannot be held at a value"
        raise ValueError(Message(refusal, gumbel if parameter == "shape" else "", "."))
    try:
        terms = Formula(formula)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{parameter}={formula!r} is not a formula: {reason}") from None
    if not isinstance(terms, SimpleFormula) or not len(terms):
        raise ValueError(f"{parameter} must be {example}, not {formula!r}.")
    for base, operator in itertools.pairwise(tokenize(formula)):
        if operator.token in ("^", "**") and base.token != ")":
            raise ValueError(
                f"In {parameter}={formula!r}, {operator.token} crosses terms and is no power. "
                f"Write poly({base.token}, 2), or I({base.token}**2)."
            )
    names: set[str] = set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            names |= _names_in(factor.expr, f"{parameter}={formula!r}")
    return names


def _names_in(code: str, owner: str) -> set[str]:
    """The covariates in an expression, which is refused unless it is plain arithmetic."""
    refusal = ValueError(
        f"{owner} may hold only covariates, numbers, arithmetic and the functions "
        f"{', '.join(sorted(_FUNCTIONS))}. Compute {code} first, and pass it as a covariate."
    )
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except (SyntaxError, RecursionError):
        raise refusal from None
    if not all(map(_is_plain, nodes)):
        raise refusal
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    called |= {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
    return {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called} - {"pi"}


def _is_plain(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id=name)) | ast.Call(func=ast.Attribute(attr=name)):
            return name in _FUNCTIONS
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return name in _MATHS
        case ast.Constant(value=str(text)):
            return re.fullmatch(r"[\w .-]*", text) is not None
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.BinOp(left=left, op=ast.Pow()):
            # Python's own integers have no limit, so a power of constants may never end.
            return any(isinstance(part, ast.Name) for part in ast.walk(left))
    return isinstance(node, (*_SYNTAX, ast.BinOp, ast.List, ast.Tuple))
