"""Storing DICOM files on a node, with C-STORE."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.errors import InputError, SendError

_TIMEOUT_S = 30
_WARNINGS = range(0xB000, 0xC000)  # stored, with something coerced or dropped


@dataclass(frozen=True)
class Node:
    title: str
    host: str
    port: int

    @staticmethod
    def parse(address: str) -> "Node":
        found = re.fullmatch(r"(.+)@\[?([^\s@\[\]]+?)\]?:([0-9]{1,5})", address)
        if not found or not 0 < int(found[3]) < 65536:
            raise InputError(f'"{address}" is no node address. Write it as AET@HOST:PORT.')
        return Node(checked_title(found[1]), found[2], int(found[3]))

    def __str__(self) -> str:
        return f"{self.title}@{self.host}:{self.port}"


@dataclass(frozen=True)
class SendReport:
    """`refused` and `warnings` pair a file with the reason."""

    stored: tuple[Path, ...]
    refused: tuple[tuple[Path, str], ...]
    warnings: tuple[tuple[Path, str], ...]


def checked_title(title: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title) or not title.strip():
        raise InputError(f'"{title}" is no AE title: those have 1 to 16 ASCII characters.')
    return title


def _associate(datasets: Sequence[Dataset], node: Node, calling_title: str) -> Any:
    try:
        from pynetdicom import AE
    except ImportError:
        raise InputError(
            "send needs pynetdicom: install multi-impt with its [send] extra."
        ) from None
    entity = AE(checked_title(calling_title))
    entity.connection_timeout = entity.acse_timeout = _TIMEOUT_S
    entity.dimse_timeout = entity.network_timeout = 4 * _TIMEOUT_S
    wanted = {(d.SOPClassUID, d.file_meta.TransferSyntaxUID) for d in datasets}
    plain = (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
    for class_uid, syntax in sorted(wanted | {(c, syntax) for c, _ in wanted for syntax in plain}):
        entity.add_requested_context(class_uid, syntax)
    try:
        association = entity.associate(node.host, node.port, ae_title=node.title)
    except (OSError, ValueError) as error:
        raise SendError(f"{node} cannot be reached: {error}. Nothing was sent.") from error
    if association.is_rejected:
        raise SendError(f"{node} rejected the association. Check both AE titles. Nothing was sent.")
    if not association.is_established and not association.rejected_contexts:
        raise SendError(f"{node} does not answer. Check that it is running. Nothing was sent.")
    return association


def _store(association: Any, dataset: Dataset) -> int | str:
    """The node's status, or why there is none."""
    accepted = association.accepted_contexts
    syntaxes = [c.transfer_syntax[0] for c in accepted if c.abstract_syntax == dataset.SOPClassUID]
    if not syntaxes:
        return f"the node does not accept {dataset.SOPClassUID.name}"
    try:
        own = dataset.file_meta.TransferSyntaxUID
        if own.is_compressed and own not in syntaxes:
            dataset.decompress(generate_instance_uid=False)
        answer = association.send_c_store(dataset)
    except (RuntimeError, ValueError, AttributeError) as error:
        return str(error) if association.is_established else "the connection was lost"
    return int(answer.Status) if "Status" in answer else "the connection was lost"


def store(
    files: Sequence[tuple[Path, Dataset]],
    node: Node,
    calling_title: str,
    say: Callable[[str], None],
) -> SendReport:
    association = _associate([dataset for _, dataset in files], node, calling_title)
    stored, refused, warnings = [], [], []
    try:
        for number, (path, dataset) in enumerate(files, 1):
            say(f"Sending: file {number} of {len(files)}")
            status = _store(association, dataset)
            if status == 0 or status in _WARNINGS:
                stored.append(path)
                warnings += [(path, f"stored with warning 0x{status:04X}")] if status else []
            else:
                refused.append(
                    (path, status if isinstance(status, str) else f"status 0x{status:04X}")
                )
    finally:
        association.release()
    return SendReport(tuple(stored), tuple(refused), tuple(warnings))
