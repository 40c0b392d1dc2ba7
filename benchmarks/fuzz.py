"""Seeded changes to MAT files and protocols. Each must give a result or a clean refusal.

    python -m benchmarks.fuzz [TRIALS] [SEED]

Every trial runs in a process of its own, under a cap on time and memory. Linux only.
"""

import os
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io

import multi_impt
from benchmarks.cases import HERE
from benchmarks.mat73 import save_v73

KINDS = ("v5", "v7.3", "protocol")
CLEAN = ("result", "refusal")
_OUTCOMES = (*CLEAN, "traceback", "out of memory")
_SECONDS = 20
_MORE_BYTES = 2 << 30
_TOKENS = (*(bytes([c]) for c in b"\"'[]{}=.,#\\\n\0\xe4"), b"nan", b"-inf", b"1e308", b"true")


def flip_bit(raw: bytes, random: np.random.Generator) -> bytes:
    """Every other flip is within a few bytes of a small number, as tags and addresses are."""
    changed, values = bytearray(raw), np.frombuffer(raw[: len(raw) // 4 * 4], "<u4")
    place = int(random.integers(len(raw)))
    if random.random() < 0.5:
        small = np.flatnonzero((values > 0) & (values < 64))
        place = min(4 * int(random.choice(small)) + int(random.integers(8)), len(raw) - 1)
    changed[place] ^= 1 << int(random.integers(8))
    return bytes(changed)


def mistype(raw: bytes, random: np.random.Generator) -> bytes:
    """A few bytes, or a whole value, are replaced by a token or by another part of the text."""
    start, other = random.integers(len(raw), size=2).tolist()
    end = start + int(random.integers(4))
    if random.random() < 0.5 and (equals := raw.find(b"= ", start)) >= 0:
        start, end = equals + 2, raw.find(b"\n", equals)
    tokens = (*_TOKENS, b"0", b"-1", b"[]", b"{}", b'""', b"9" * 30, raw[other : other + 20])
    return raw[:start] + tokens[int(random.integers(len(tokens)))] + raw[end:]


def _capped(read: Callable[[], object]) -> str:
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        return _OUTCOMES[code] if code >= 0 else signal.Signals(-code).name
    outcome = "traceback"
    try:
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        cap = pages * resource.getpagesize() + _MORE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(_SECONDS)
        warnings.simplefilter("ignore")
        read()
        outcome = "result"
    except multi_impt.MultiImptError as error:
        outcome = "out of memory" if isinstance(error.__cause__, MemoryError) else "refusal"
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(_OUTCOMES.index(outcome))


def fuzz(kind: str, folder: Path, trials: range) -> dict[int, str]:
    """Each trial's outcome. Its number is its seed."""
    export, protocol = folder / "case.mat", folder / "goals.toml"
    content = scipy.io.loadmat(HERE.parent / "tests" / "released" / "format-1" / "export.mat")
    scipy.io.savemat(
        export, {k: variable for k, variable in content.items() if not k.startswith("__")}
    )
    protocol.write_text(multi_impt.init(export), encoding="utf-8")
    if kind == "v7.3":
        save_v73(export, scipy.io.loadmat(export))
    path, change = (protocol, mistype) if kind == "protocol" else (export, flip_bit)

    def read() -> object:
        return multi_impt.inspect(export, protocol=protocol)

    read()  # compiles what the trials need
    whole, outcomes = path.read_bytes(), {}
    for seed in trials:
        path.unlink()
        path.write_bytes(change(whole, np.random.default_rng(seed)))
        outcomes[seed] = _capped(read)
    return outcomes


def main(trials: int = 2000, seed: int = 0) -> int:
    faults = 0
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            outcomes = fuzz(kind, Path(folder), range(seed, seed + trials))
        unclean = {number: outcome for number, outcome in outcomes.items() if outcome not in CLEAN}
        print(kind, dict(Counter(outcomes.values())), unclean or "", flush=True)
        faults += len(unclean)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
