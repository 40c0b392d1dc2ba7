"""The command line's grammar. It imports nothing heavy, so that --help answers at once."""

import argparse

from dicom_bridge.version import DISCLAIMER, VERSION

_EPILOGUE = f"""\
exit status: 0 done; 1 validate found a fault, or send or a run of a cohort failed;
2 bad input or usage; 3 files written, but a goal is missed.

{DISCLAIMER}"""


def _inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="MAT files (export, patient, machine), DICOM, NIfTI, or folders",
    )
    _choices(parser)


def _choices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ct-series", metavar="WHICH", help="of several: UID, description or folder"
    )
    parser.add_argument("--structure-set", metavar="WHICH", help="of several: UID, label or file")


def _output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--out", required=True, help="the folder to write")
    parser.add_argument(
        "--force", action="store_true", help="replace OUT, and all in it, if it exists"
    )


def _job(parser: argparse.ArgumentParser, protocol_help: str) -> None:
    _inputs(parser)
    parser.add_argument("-p", "--protocol", help=protocol_help)
    _output(parser)
    parser.add_argument(
        "--grid",
        choices=("dose", "ct"),
        default="dose",
        help="the voxels of the volumes (default: dose)",
    )


def _counting(parser: "argparse._ActionsContainer", fractions_help: str) -> None:
    """What the user knows of finished doses, and their files do not say."""
    for option, metavar, meaning in (
        ("--fractions", "[NAME=]N", fractions_help),
        ("--delivered", "NAME=N", "only N fractions were given, of that plan or that set of ours"),
        (
            "--rbe",
            "[NAME=]R",
            "for PHYSICAL doses but not photons beside protons (default: 1); or for one plan",
        ),
    ):
        parser.add_argument(option, action="append", default=[], metavar=metavar, help=meaning)
    parser.add_argument(
        "--dose-is",
        choices=("fraction", "course"),
        help="what a dose holds, where its file leaves that in doubt",
    )


def _course(parser: argparse.ArgumentParser, has_targets: bool = True) -> None:
    if has_targets:
        parser.add_argument(
            "--target",
            dest="targets",
            action="append",
            default=[],
            metavar="NAME[=GY]",
            help="with no protocol: a target, and its dose over the whole course; may be repeated",
        )
    parser.add_argument(
        "--earlier",
        nargs="+",
        action="extend",
        metavar="INPUT",
        help="RT Doses and plans, or a set, that the patient has had; limits are on the total",
    )
    new = "with no protocol, the length of the course; with a NAME, " if has_targets else ""
    _counting(parser, f"{new}the fractions of that earlier dose file or plan label")


def _separate_bed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--separate-bed",
        action="store_true",
        help="put BED and EQD2 in OUT/dicom_bed, where no folder import takes them for the dose",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="multi-impt",
        description="Alternating IMPT plans, optimised together on cumulative BED.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")

    _output(command("demo", "plan a built-in phantom"))
    inspect = command("inspect", "say what the input holds and what is missing")
    _inputs(inspect)
    inspect.add_argument("--json", action="store_true", help="print JSON")
    inspect.add_argument("-p", "--protocol", help="show what its names match, and what it lacks")
    init = command("init", "print a commented protocol that fits the input")
    _inputs(init)
    _course(init)
    for name, job, default in (
        ("plan", "optimise and export a plan set", "what init prints"),
        ("convert", "export weights that exist (resultGUI.w, result.mat)", "no goals"),
        ("compare", "plan multi-IMPT beside ARC and single-plan IMPT", "what init prints"),
    ):
        planning = command(name, job)
        _job(planning, f"a TOML protocol (default: {default})")
        planning.add_argument(
            "--per-fraction", action="store_true", help="one RT Ion Plan for each fraction"
        )
        if name == "plan":
            planning.add_argument(
                "--start", metavar="SET", help="begin from a set of this patient, which may be OUT"
            )
        if name == "compare":
            planning.add_argument(
                "--curve",
                action="store_true",
                help="also find what alternating gains with 1, 2 and 4 beams a day",
            )
        _separate_bed(planning)
        _course(planning, has_targets=name != "convert")

    review = command("review", "put finished sets and other systems' doses side by side")
    review.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a set or an RT Dose for each column"
    )
    review.add_argument("-p", "--protocol", help="its goals and risks (default: the first set's)")
    review.add_argument(
        "--fractions",
        action="append",
        default=[],
        metavar="[FILE=]N",
        help="for doses without a plan; or, overriding, for that dose file",
    )
    review.add_argument(
        "--rbe",
        action="append",
        default=[],
        metavar="FILE=R",
        help="for that PHYSICAL dose (default: the protocol's for protons, and else 1)",
    )
    _choices(review)
    _output(review)

    cohort = command("cohort", "plan many patients with one or more protocols")
    cohort.add_argument("patients", nargs="+", metavar="PATIENT", help="a file or a folder each")
    cohort.add_argument(
        "-p",
        "--protocol",
        dest="protocols",
        nargs="+",
        action="extend",
        required=True,
        metavar="PROTOCOL",
        help="the others are compared with the first",
    )
    cohort.add_argument("-o", "--out", required=True, help="the folder to write, or to go on in")
    cohort.add_argument("--force", action="store_true", help="plan every run again")
    cohort.add_argument("--machine", metavar="FILE", help="matRad base data, for all patients")
    workers = cohort.add_mutually_exclusive_group()
    workers.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="runs at once (default: 1)"
    )
    workers.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, for the runs")

    validate = command("validate", "check an exported set from its files")
    validate.add_argument("out", metavar="OUT")
    validate.add_argument(
        "--against", nargs="+", metavar="INPUT", help="recompute dose and goals from these inputs"
    )
    _choices(validate)

    verify = command("verify", "simulate a set with MCsquare, and judge its goals on that dose")
    verify.add_argument("plan_set", metavar="SET", help="a folder that plan or convert wrote")
    _output(verify)
    verify.add_argument(
        "--mcsquare", metavar="PATH", help="the program (default: $MCSQUARE, or the installed one)"
    )
    verify.add_argument(
        "--beam-model", metavar="FILE", help="MCsquare's (default: derived from the set's machine)"
    )
    verify.add_argument(
        "--noise-percent", type=float, metavar="P", help="of a target voxel's dose (default: 1.5)"
    )
    verify.add_argument("--seed", type=int, metavar="N", help="of the random numbers (default: 1)")
    command("install-mcsquare", "get the Monte Carlo code MCsquare from PyPI")

    bed = command("bed", "accumulate BED and EQD2 from any system's RT Doses")
    _job(bed, "a protocol whose [biology] to use")
    _counting(bed, "for doses without a plan; or, overriding, for the dose file or plan label NAME")
    bed.add_argument(
        "--alpha-beta",
        action="append",
        default=[],
        metavar="[STRUCTURE=]GY",
        help="for all tissue (default: 2), or for one structure",
    )
    _separate_bed(bed)

    send = command("send", "store a set on a DICOM node")
    send.add_argument("out", metavar="OUT")
    send.add_argument("--to", required=True, metavar="AET@HOST:PORT")
    send.add_argument(
        "--calling-title", default="MULTI_IMPT", metavar="AET", help="our own AE title"
    )
    return parser
