"""Every timing, each in a new process with an empty store, and its peer in the same run.

    python -m benchmarks.speed [CASE ...]

Finished cases are kept in benchmarks/out/speed, so a run that is cut short continues; `--fresh`
measures them again. It uses whatever device JAX finds. `peers` says how the peers are found.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

from benchmarks import (
    abc_speed,
    first_answer,
    fits,
    likelihoods,
    nonstationary,
    prediction,
    scale,
    simulation,
    thresholds,
    versions,
)
from benchmarks.timing import HEADER

GROUPS = (
    first_answer,
    likelihoods,
    fits,
    simulation,
    prediction,
    thresholds,
    nonstationary,
    abc_speed,
    scale,
    versions,
)
CASES = {name: case for group in GROUPS for name, case in group.CASES.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--fresh", action="store_true", help="measure finished cases again")
    parser.add_argument("--here", action="store_true", help="run in this process, keeping nothing")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]}; choose from {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    if arguments.here:
        for name in arguments.cases or CASES:
            CASES[name]()
        return
    folder = Path(__file__).parent / "out" / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    print(HEADER, flush=True)
    for name in arguments.cases or CASES:
        kept = folder / f"{name}.md"
        if arguments.fresh or not kept.exists():
            command = [sys.executable, "-m", "benchmarks.speed", "--here", name]
            with tempfile.TemporaryDirectory() as store:
                env = os.environ | {"MAXJAX_CACHE": store}
                kept.write_bytes(subprocess.check_output(command, env=env))
        print(kept.read_text(encoding="utf-8"), end="", flush=True)


if __name__ == "__main__":
    main()
