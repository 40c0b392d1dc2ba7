"""The machine's limits, and how near the solver's hot loops come to them. All cores are used."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from dicom_bridge.parallel import WORKERS, thread_map
from importers.anatomy import Choice
from importers.inputs import Inputs
from importers.protocol.resolve import resolve_protocol
from importers.protocol.text import read_protocol_text
from optimizer.cholesky import Cholesky, blocks, shifted_gram
from optimizer.formulate import formulate
from optimizer.plan_state import PlanState
from optimizer.solve import Settings


def _best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def measure(case_folder: Path, protocol: Path) -> list[list[str]]:
    """The hot loops run on the six plans, each with as many of its spots as the solver keeps."""
    case = Inputs.read(case_folder).case(Choice())
    problem = formulate(case, resolve_protocol(read_protocol_text(protocol), case, [])).problem
    matrices = []
    for plan in problem.plans:
        state = PlanState(plan, problem.dose_unit, problem.pull)
        state.keep_columns(
            np.random.default_rng(0).choice(state.columns, Settings().columns, replace=False)
        )
        matrices.append(state.scaled_matrix(np.ones(problem.rows)))
    by_rows = [matrix.tocsr() for matrix in matrices]
    spots, voxels = np.ones(Settings().columns, np.float32), np.ones(problem.rows, np.float32)

    square = np.ones((4096, 4096), np.float32)
    other = square.copy()
    multiply = 2 * 4096**3 / _best_seconds(lambda: square @ other)
    with threadpool_limits(1):
        streams = [np.ones(1 << 27, np.float32) for _ in range(WORKERS)]
        bandwidth = sum(s.nbytes for s in streams) / _best_seconds(
            lambda: thread_map(lambda s: np.dot(s, s), streams)
        )
        products = _best_seconds(lambda: thread_map(lambda m: (m @ spots, m.T @ voxels), matrices))
        gram = _best_seconds(lambda: thread_map(shifted_gram, by_rows), 2)
        factors = [Cholesky(shifted_gram(matrix)) for matrix in by_rows]
        solves = _best_seconds(lambda: thread_map(lambda factor: factor.solve(spots), factors))
    flops = sum(
        len(block) * block.shape[1] ** 2 for matrix in by_rows for _, block in blocks(matrix)
    )
    rates = (
        ("Memory, read", bandwidth, "GB/s", bandwidth),
        ("Matrix product, float32", multiply, "GFLOP/s", multiply),
        ("Sparse products", 2 * 8 * sum(m.nnz for m in matrices) / products, "GB/s", bandwidth),
        ("Triangular solves", 2 * sum(f.nbytes for f in factors) / solves, "GB/s", bandwidth),
        ("Gram matrices", flops / gram, "GFLOP/s", multiply),
    )
    rows = [
        [name, f"{rate / 1e9:.0f} {unit}", f"{rate / limit:.0%}"]
        for name, rate, unit, limit in rates
    ]
    return [["Loop", "Rate", "Of the limit"], *rows]
