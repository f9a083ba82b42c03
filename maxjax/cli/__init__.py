"""The `maxjax` command."""

import contextlib
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from maxjax.cli.arguments import parser
from maxjax.cli.commands import run_demo, run_fit
from maxjax.cli.compiling import run_compile
from maxjax.core import Message, Option


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0, or 1 after an error, or 3 if the fit did not converge."""
    options = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    options.warnings = []

    def show(message: Any, *_: object, **__: object) -> None:
        options.warnings.append(_as_flags(message))
        _say("warning: ", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            commands = {"fit": run_fit, "demo": run_demo, "compile": run_compile}
            return commands[options.command](options)
        except KeyboardInterrupt:
            _say("interrupted")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except Exception as error:
            if options.traceback:
                raise
            _say("error: ", _describe(error))
    return 1


def _describe(error: Exception) -> str | Exception:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError):
        return error
    return f"{type(error).__name__}: {str(error)[:300]} (--traceback shows where)"


def _say(*parts: str | Exception) -> None:
    print("maxjax:", _as_flags(*parts), file=sys.stderr)


def _as_flags(*parts: str | Exception) -> str:
    """One line, with the options that it carries written as flags."""
    words = (_flag(part) if isinstance(part, Option) else part for part in Message(*parts).parts)
    return " ".join("".join(words).splitlines())


def _flag(option: Option) -> str:
    name, value = option
    if isinstance(value, dict):
        listed = {key: own if isinstance(own, list) else [own] for key, own in value.items()}
        pairs = (f"{key}={one}" for key, own in listed.items() for one in own)
        return " ".join(f"--{name}={shlex.quote(pair)}" for pair in pairs)
    if isinstance(value, list):
        return " ".join(_flag(Option(name, one)) for one in value)
    if option.name == "dayfirst":
        return "--day-first" if option.value else "--month-first"
    return f"--{option._replace(name=option.name.replace('_', '-'))}".removesuffix("=")
