"""Where a cohort's runs are done: in local processes, or on a Dask cluster.

As a program, this module does the run that the first line of its input describes.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path

from dicom_bridge.errors import InputError
from dicom_bridge.parallel import usable_processors
from dicom_bridge.plan.cohort import CohortRow
from multi_impt.cohorts.runs import CohortRun

_CONNECTING_S = 15
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def _environment(jobs: int) -> dict[str, str]:
    """For a process that runs this very code, on its share of the processors."""
    threads = str(max(1, usable_processors() // max(1, jobs)))
    folders = filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")])
    variables = dict.fromkeys(_THREAD_VARIABLES, threads) | {"PYTHONPATH": os.pathsep.join(folders)}
    return os.environ | variables


def locally(runs: Sequence[CohortRun], jobs: int) -> Generator[CohortRow, None, None]:
    """Each run has a process of its own, so that one which is killed takes no other with it."""
    environment, processes = _environment(min(jobs, len(runs))), list[subprocess.Popen[str]]()

    def in_process(run: CohortRun) -> CohortRow:
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True, env=environment
        ) as process:
            processes.append(process)
            assert process.stdin and process.stdout
            print(json.dumps(asdict(run)), file=process.stdin, flush=True)
            printed = process.stdout.read().splitlines()
            process.wait()  # before its input is closed
        if process.returncode or not printed:
            return run.failed(
                f"Its process ended with status {process.returncode}. If memory ran out, use "
                "fewer --jobs."
            )
        return CohortRow(**json.loads(printed[-1]))

    pool = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(in_process, run) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in processes:
            process.kill()


def on_cluster(runs: Sequence[CohortRun], address: str) -> Generator[CohortRow, None, None]:
    """The scheduler gives the run of a worker that dies to another one."""
    try:
        import distributed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. Install the extra "cluster".') from error
    try:
        client = distributed.Client(address, timeout=_CONNECTING_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        futures = {client.submit(CohortRun.execute, run, pure=False): run for run in runs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:  # such as a run that killed worker after worker
                yield futures[future].failed(f"The cluster could not run it: {error!r}")


def _end_with_parent() -> None:
    """The input closes when the cohort's process is gone, however it went."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    described = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    print(json.dumps(asdict(CohortRun(**described).execute())), flush=True)
