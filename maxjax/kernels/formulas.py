"""A formula in the covariates of a site, as plain data that JAX can evaluate at any site.

formulaic reads the formula, but works on tables, and a kernel sees one traced site. So each term
becomes a tree of tuples, which can be compiled in and saved, and which runs no Python.
"""

import ast
import functools
import itertools
from typing import Any, TypeAlias

import numpy as np

from maxjax.core import array_module, listing
from maxjax.space import Site, Sites

Expression: TypeAlias = float | tuple[Any, ...]
"""A number, or the name of an operation followed by its arguments."""

_FUNCTIONS = ("abs", "cos", "exp", "log", "log10", "log1p", "maximum", "minimum", "sin", "sqrt")
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.Eq: "equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}


def terms_of(formula: str, sites: Sites) -> dict[str, Expression]:
    """The terms other than the intercept, by name. `center` and `scale` are fixed by `sites`."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    try:
        parsed = Formula(formula) if isinstance(formula, str) else None
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"{formula!r} is not a formula: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, SimpleFormula) or not any(term.degree for term in parsed):
        raise ValueError(f'formula must name covariates, as "elevation + x" does, not {formula!r}.')
    for base, operator in itertools.pairwise(tokenize(formula)):
        if operator.token in ("^", "**") and base.token != ")":
            raise ValueError(
                f"In {formula!r}, {operator.token} is no power. Write I({base.token}**2)."
            )

    def factor(part: Any) -> Expression:
        if part.eval_method.value == "lookup":
            return _variable(part.expr, sites)
        try:
            return _translate(ast.parse(part.expr, mode="eval").body, sites)
        except SyntaxError:
            raise _unknown(part.expr) from None

    return {
        str(term): functools.reduce(lambda a, b: ("multiply", a, b), map(factor, term.factors))
        for term in parsed
        if term.degree
    }


def evaluate(expression: Expression, where: Site | Sites) -> Any:
    """The value at one site, or at each of several."""
    xp, coords = array_module(where), where.coords
    match expression:
        case ("covariate", name):
            if name not in where.covariates:
                raise ValueError(f"The range varies with {name}: give the sites that covariate.")
            return where.covariates[name]
        case ("axis", axis):
            return coords[..., axis]
        case ("lon", middle):
            east = xp.degrees(xp.arctan2(coords[..., 1], coords[..., 0]))
            return middle + (east - middle + 180) % 360 - 180
        case ("lat",):
            return xp.degrees(xp.arctan2(coords[..., 2], xp.hypot(coords[..., 0], coords[..., 1])))
        case (name, *arguments) if name in _FUNCTIONS or name in _OPERATORS.values():
            with np.errstate(all="ignore"):
                return 1.0 * getattr(xp, name)(*(evaluate(part, where) for part in arguments))
    return float(expression)  # type: ignore[arg-type]


def covariates_in(expression: Expression) -> set[str]:
    match expression:
        case ("covariate", name):
            return {name}
        case (_, *arguments):
            return set().union(*map(covariates_in, arguments))
    return set()


def _variable(name: str, sites: Sites) -> Expression:
    known: dict[str, Expression]
    if sites.lonlat:
        known = {"lon": ("lon", float(np.mean(sites.positions[:, 0]))), "lat": ("lat",)}
    else:
        known = {axis: ("axis", i) for i, axis in enumerate("xy"[: sites.coords.shape[1]])}
    known |= {covariate: ("covariate", covariate) for covariate in sites.covariates}
    if name not in known:
        raise ValueError(
            f"formula uses {name}, but the sites' numeric columns are {listing(known, 20)}."
        )
    return known[name]


def _translate(node: ast.AST, sites: Sites) -> Expression:
    def applied(name: str, *parts: ast.AST) -> Expression:
        return name, *(_translate(part, sites) for part in parts)

    match node:
        case ast.Constant(value=int(value) | float(value)):
            return float(value)
        case ast.Name(id=name):
            return np.pi if name == "pi" else _variable(name, sites)
        case ast.UnaryOp(op=op, operand=a) if type(op) in _OPERATORS:
            return applied(_OPERATORS[type(op)], a)
        case ast.BinOp(a, op, b) | ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
            return applied(_OPERATORS[type(op)], a, b)
        case ast.Call(ast.Name("I"), [a], []):
            return _translate(a, sites)
        case ast.Call(ast.Name("center" | "scale" as name), [a], []):
            values = np.atleast_1d(evaluate(inner := _translate(a, sites), sites))
            known = values[np.isfinite(values)]
            centred = "subtract", inner, float(known.mean()) if known.size else 0.0
            if name == "center" or len(set(known)) < 2:
                return centred
            return "divide", centred, float(known.std(ddof=1))
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), parts, []):
            if name in _FUNCTIONS and len(parts) == getattr(np, name).nin:
                return applied(name, *parts)
    raise _unknown(ast.unparse(node))


def _unknown(code: str) -> ValueError:
    return ValueError(
        "formula may hold only covariates, numbers, arithmetic, comparisons and the functions "
        f"I, center, scale, {', '.join(_FUNCTIONS)}. Compute {code} first, as a covariate."
    )
