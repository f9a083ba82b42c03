"""Reports on results, as text and as HTML."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

_COLUMNS = ("Parameter", "Estimate", "Std. error", "95% interval")


class Summary(str):
    """Text, which a notebook shows as a table."""

    markup: str

    def __new__(cls, text: str, markup: str = "") -> Self:
        summary = super().__new__(cls, text)
        summary.markup = markup
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def summary_of(
    facts: Mapping[str, str], rows: Sequence[Sequence[str]], notes: Sequence[str]
) -> Summary:
    """Some facts, a table of estimates with their errors and intervals, and notes below it."""
    table = [_COLUMNS, *rows]
    a, b, c = (max(len(row[i]) for row in table) for i in range(3))
    lines = [f"{key:<16}{value}" for key, value in facts.items()] + [""]
    lines += [f"{row[0]:<{a}}  {row[1]:>{b}}  {row[2]:>{c}}  {row[3]}".rstrip() for row in table]
    head = f"<thead><tr>{_tagged('th', *_COLUMNS)}</tr></thead>"
    markup = f"<div>{_table(facts.items())}{_table(rows, head)}{_tagged('p', *notes)}</div>"
    return Summary("\n\n".join(["\n".join(lines), *notes]), markup)


def _tagged(tag: str, *texts: str) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def _table(rows: Iterable[Sequence[str]], head: str = "") -> str:
    body = "".join(f"<tr>{_tagged('th', key)}{_tagged('td', *rest)}</tr>" for key, *rest in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>"
