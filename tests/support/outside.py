"""Programs and data from outside the project."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]


def unavailable(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def program(name):
    return shutil.which(name) or unavailable(name)


def run(name, *arguments, check=True, **options):
    command = [program(str(name)), *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=600, **options
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def check_planset(shared, out, protocol, *inputs, tolerated=()):
    """The reference checker's figures. It may fail only on lines that start with `tolerated`."""
    program("dciodvfy")
    done = run(
        sys.executable,
        shared / "tools" / "check_planset.py",
        out,
        protocol,
        *inputs,
        check=not tolerated,
    )
    lines = done.stdout.splitlines()
    assert [
        line for line in lines if line.startswith("FAIL") and not line.startswith(tolerated)
    ] == []
    return json.loads(lines[-1])


def conformance_errors(folder):
    files = sorted(folder.iterdir())
    ours = [path for path in files if not path.name.startswith("CT_") or path.name == "CT_0001.dcm"]
    runs = [run("dciodvfy", path, check=False) for path in ours] + [
        run("dcentvfy", *files, check=False)
    ]
    crashes = [done.args for done in runs if done.returncode]
    return crashes + [line for done in runs for line in done.stderr.splitlines() if "Error" in line]


def load_nifti(path):
    """Values as [z, y, x], and the x, y and z axes in DICOM's patient coordinates."""
    image = nibabel.load(path)
    image = image.as_reoriented(
        nibabel.orientations.ornt_transform(
            nibabel.io_orientation(image.affine), nibabel.orientations.axcodes2ornt("LPS")
        )
    )
    affine = np.diag([-1, -1, 1, 1]) @ image.affine
    return np.asarray(image.dataobj).T, [
        affine[k, 3] + affine[k, k] * np.arange(image.shape[k]) for k in range(3)
    ]


def plastimatch_dose(path, work):
    """An RT Dose as plastimatch reads it."""
    converted = work / f"{path.stem}.nii.gz"
    run("plastimatch", "convert", "--input", path, "--output-dose-img", converted)
    return load_nifti(converted)
