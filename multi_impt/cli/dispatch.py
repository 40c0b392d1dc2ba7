"""The `multi-impt` command: call the API, print, and choose the exit status."""

import io
import json
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import multi_impt
from dicom_bridge.errors import InputError, MultiImptError, SendError, broken_library, printable
from multi_impt.clashes import NameClashError, check_names
from multi_impt.cli.arguments import build_parser
from multi_impt.cli.process import let_idle_threads_sleep, tune_memory

DONE, FAULT, BAD_INPUT, GOAL_MISSED, INTERRUPTED = 0, 1, 2, 3, 130


def _split(
    option: str, entries: list[str], kind: Callable[[str], Any]
) -> tuple[Any, dict[str, Any]]:
    """Entries of the form VALUE or NAME=VALUE: the bare value, and the named ones."""
    values = {}
    for entry in entries:
        name, _, value = entry.rpartition("=")
        if name in values:
            raise InputError(f"{option} {entry}: that value is given twice.")
        try:
            values[name] = kind(value)
        except ValueError:
            rule = "a whole number" if kind is int else "a number, with a point for decimals"
            raise InputError(f'{option} {entry}: "{value}" is not {rule}.') from None
    return values.pop("", None), values


def _split_named(command: str, options: dict[str, Any]) -> None:
    """In place, for the options that take VALUE or NAME=VALUE."""
    if "fractions" in options:
        count, options["plan_fractions"] = _split("--fractions", options.pop("fractions"), int)
        if count is not None and command == "convert":
            raise InputError(f"--fractions {count}: name the earlier dose, as in NAME={count}.")
        options |= {} if command == "convert" else {"fractions": count}
    if "delivered" in options:
        options["rbe"], options["plan_rbe"] = _split("--rbe", options["rbe"], float)
        count, options["delivered"] = _split("--delivered", options["delivered"], int)
        options["delivered"] |= {} if count is None else {"": count}
    if command == "review":
        rbe, options["plan_rbe"] = _split("--rbe", options.pop("rbe"), float)
        if rbe is not None:
            raise InputError(f"--rbe {rbe:g}: name the dose file, as in RD.dcm={rbe:g}.")
    if "alpha_beta" in options:
        options["alpha_beta"], options["structure_alpha_beta"] = _split(
            "--alpha-beta", options["alpha_beta"], float
        )


def _run(command: str, options: dict[str, Any]) -> int:
    check_names()
    from importers.discovery import expanded
    from multi_impt.cli import console
    from multi_impt.cli.progress import progress_display

    for name in {"inputs", "against"} & {name for name, value in options.items() if value}:
        options[name] = expanded(options[name])  # before OUT is checked against them
    _split_named(command, options)
    if command == "init":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # it is bound for a TOML file
        print(multi_impt.init(**options), end="")
        return DONE
    if command == "inspect":
        as_json = options.pop("json")
        inspection = multi_impt.inspect(**options)
        print(json.dumps(inspection, indent=2)) if as_json else console.show_inspection(inspection)
        return DONE

    progress = progress_display()
    try:
        result = getattr(multi_impt, command.replace("-", "_"))(**options, progress=progress)
    finally:
        progress.close()
    match command:
        case "validate":
            console.show_validation(result)
            return DONE if result.ok else FAULT
        case "verify":
            console.show_verification(result, options["out"])
            return DONE if result.goals_met else GOAL_MISSED
        case "install-mcsquare":
            console.show(f"MCsquare is at {result}.", console.ATTRIBUTION)
            return DONE
        case "send":
            console.show_sending(result, options["to"])
            return FAULT if result.refused else DONE
        case "bed":
            console.show_bed(result, options["out"])
            return DONE
        case "review":
            console.show_review(result, options["out"])
            return DONE
        case "cohort":
            console.show_cohort(result, options["out"])
            statuses = {row.status for row in result.rows}
            return FAULT if "error" in statuses else DONE if statuses == {"ok"} else GOAL_MISSED
        case "compare":
            console.show_comparison(result, options["out"])
            return DONE if all(arm.goals_met for arm in result.values()) else GOAL_MISSED
    console.show_plan_set(result, options["out"])
    return DONE if result.goals_met else GOAL_MISSED


def _fail(message: str, status: int) -> int:
    print(f"multi-impt: {printable(message)}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    let_idle_threads_sleep()
    options = vars(build_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
    tune_memory()
    try:
        return _run(options.pop("command"), options)
    except MultiImptError as error:
        return _fail(f"error: {error}", FAULT if isinstance(error, SendError) else BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted.", INTERRUPTED)
    except MemoryError:
        return _fail("error: out of memory. Use a coarser dose grid, or fewer spots.", BAD_INPUT)
    except NameClashError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except ImportError as error:
        return _fail(f"error: {broken_library(error.name, error)}", BAD_INPUT)
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except OSError as error:
        return _fail(f"error: {error}", BAD_INPUT)
