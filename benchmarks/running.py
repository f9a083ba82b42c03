"""What the simulation studies share: their options, folders and clocks."""

import argparse
import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import pandas as pd

import maxjax as mj

OUT = Path(__file__).parent / "out"


def study_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=OUT, help="where finished batches are kept")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run on")
    return parser


@contextlib.contextmanager
def studies(arguments: argparse.Namespace) -> Iterator[Callable[..., pd.DataFrame]]:
    """`study`, with a name first: it keeps its batches under that name, and prints its times."""
    jax.config.update("jax_enable_x64", True)
    with contextlib.ExitStack() as stack:
        client = None
        if arguments.scheduler:
            from distributed import Client

            client = stack.enter_context(Client(arguments.scheduler))
        print(f"On {client or jax.local_devices()}")

        def run(name: str, *positional, **options) -> pd.DataFrame:
            wall, cpu = time.perf_counter(), time.process_time()
            table = mj.study(*positional, **options, client=client, out=arguments.out / name)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"{name}: {wall:.0f} s, and {cpu:.0f} s of this process's CPU", flush=True)
            return table

        yield run


def repeated(name: str, repeat: Callable[[int], dict], count: int) -> pd.DataFrame:
    """A row for each repeat. Finished ones are kept under that name, and are not run again."""
    paths = [OUT / name / f"{i}.json" for i in range(count)]
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    for i, path in enumerate(paths):
        if not path.exists():
            (draft := path.with_suffix(".tmp")).write_text(json.dumps(repeat(i)), "utf-8")
            draft.replace(path)
    return pd.DataFrame([json.loads(path.read_text("utf-8")) for path in paths])


def show_means(table: pd.DataFrame) -> None:
    """Print each column's mean, with its Monte Carlo error, and its extremes."""
    show(
        [
            {"Figure": name, "Mean": f"{x.mean():.3f} ± {x.sem():.3f}"}
            | {"Least": f"{x.min():.3f}", "Greatest": f"{x.max():.3f}"}
            for name, x in table.items()
        ]
    )


def show(rows: list[dict[str, object]]) -> None:
    """Print rows as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)


def with_error(row: pd.Series, figure: str, digits: int, factor: float = 1.0) -> str:
    """A figure of `study_summary`, and its Monte Carlo error."""
    return f"{factor * row[figure]:.{digits}f} ± {factor * row[f'{figure}_error']:.{digits}f}"
