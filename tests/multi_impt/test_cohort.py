"""Patients times protocols: rows, differences, resuming, and workers that are killed."""

import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest

import multi_impt
from dicom_bridge.plan.cohort import median_interval
from tests.support import exports, patients

RISK = '[[ntcp]]\nmodel = "lkb"\nstructure = "Body"\ntd50 = 8\nm = 0.3\nn = 0.2\n'
HOSTILE = "=cmd|<img src=x>"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two patients and a broken file, and protocols with one beam and with two."""
    folder = tmp_path_factory.mktemp("study")
    for name, depth_mm in ("first", 50), (HOSTILE, 60):
        exports.save(folder / f"{name}.mat", patients.block(depth_mm, half_mm=8, step_mm=5.0))
    (folder / "broken.mat").write_text("no patient")
    (folder / "one.toml").write_text(patients.TARGET + RISK + "[[plan]]\ngantry = [0]\n")
    (folder / "two.toml").write_text('based_on = "one.toml"\n[[plan]]\ngantry = [0, 90]\n')
    return folder


def cohort_of(study, out, **options):
    return multi_impt.cohort(study / "*.mat", out, study / "*.toml", **options)


@pytest.fixture(scope="module")
def undisturbed(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("cohort")
    return cohort_of(study, out, jobs=2), out


def wait_for(condition):
    while not condition():
        time.sleep(0.02)


def test_each_run_has_a_row_and_a_bad_patient_stops_no_other(study, undisturbed):
    result, out = undisturbed
    with (out / "cohort.csv").open() as file:
        rows = {(row["patient"], row["protocol"]): row for row in csv.DictReader(file)}
    assert [row["status"] for row in rows.values()] == ["ok", "ok", "error", "error", "ok", "ok"]
    assert "broken.mat" in rows["broken", "one"]["error"]
    alone = multi_impt.optimise(multi_impt.load(study / "first.mat"), study / "two.toml")
    risk = float(rows["first", "two"]["risk: LKB of Body"])
    assert risk == pytest.approx(alone.risks[0].percent, abs=1e-3)
    assert multi_impt.open_set((out / rows["first", "two"]["report"]).parent).risks == alone.risks
    beds = np.array([row.organ_bed for row in result.rows if not row.error]).reshape(2, 2)
    difference = result.differences[0]
    assert (difference.patients, difference.median) == (2, pytest.approx(np.diff(beds).mean()))


def test_a_patients_name_stays_text(undisturbed):
    out = undisturbed[1]
    assert f"\n'{HOSTILE}," in (out / "cohort.csv").read_text()
    page = (out / "report.html").read_text()
    assert "<img" not in page
    assert page.count('/set/report.html"') == 4
    assert not [path for path in (out / "runs").iterdir() if set(path.name) & set("<|= ")]


def test_only_what_has_changed_is_run_again(study, undisturbed, tmp_path):
    study, out = (
        shutil.copytree(study, tmp_path / "a"),
        shutil.copytree(undisturbed[1], tmp_path / "b"),
    )
    (study / "broken.mat").unlink()

    def planned(protocols="*.toml"):
        multi_impt.cohort(study / "*.mat", out, study / protocols, progress=(said := []).append)
        return [message.partition(": ")[2] for message in said if message.startswith("Run ")]

    assert planned() == []
    exports.save(study / "first.mat", patients.block(70, half_mm=8, step_mm=5.0))
    assert planned("one.toml") == ["first, one, ok"]
    (study / "one.toml").write_text("fractions = 0")  # which the other is based on
    (study / "first.mat").unlink()
    assert planned("two.toml") == [f"{HOSTILE}, two, error"]


def test_a_killed_cohort_ends_with_the_same_figures(study, undisturbed, tmp_path, cli):
    arguments = ["cohort", *sorted(study.glob("*.mat")), "-p", *sorted(study.glob("*.toml"))]
    arguments += ["-o", tmp_path / "out"]
    with subprocess.Popen([sys.executable, "-m", "multi_impt", *arguments]) as process:
        wait_for(
            lambda: list(tmp_path.glob("out/runs/*/two/.multi*")) or process.poll() is not None
        )
        process.kill()
    assert not (tmp_path / "out" / "cohort.csv").exists()
    status, printed, progress = cli(*arguments, "--jobs", 2)
    assert (status, "4 met their goals" in printed, "keeping 0" in progress) == (1, True, False)
    assert (tmp_path / "out/cohort.csv").read_text() == (undisturbed[1] / "cohort.csv").read_text()
    assert not list(tmp_path.rglob("*.partial"))


def test_a_killed_dask_worker_changes_no_figure(study, undisturbed, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(
            cohort_of, study, tmp_path / "out", scheduler=cluster.scheduler_address
        )
        busy = cluster.scheduler.workers
        wait_for(lambda: running.done() or all(w.processing for w in list(busy.values())))
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert not running.done()
        assert running.result().rows == undisturbed[0].rows


def test_the_interval_holds_the_true_median_in_95_of_100_samples():
    assert median_interval([1, 2, 3, 4, 5]) is None
    assert median_interval(range(1, 17)) == (4, 13)  # as in tables of the sign test
    for count in 6, 9, 30:
        samples = np.random.default_rng(count).exponential(size=(2000, count)) - np.log(2)
        low, high = np.transpose([median_interval(sample) for sample in samples])
        assert 0.945 < np.mean((low < 0) & (high > 0)) < 0.98


def test_bad_use_is_refused_before_any_run(study, refused, cli, tmp_path):
    patient, protocol = study / "first.mat", study / "one.toml"
    assert "1 or more" in refused("cohort", patient, "-p", protocol, "--jobs", 0)
    assert "same name" in refused("cohort", patient, patient, "-p", protocol)
    assert "cannot be read" in refused("cohort", patient, "-p", tmp_path / "none.toml")
    assert "No Dask scheduler" in refused("cohort", patient, "-p", protocol, "--scheduler", "no://")
    assert "is no cohort" in cli("cohort", patient, "-p", protocol, "-o", study, "--force")[2]
