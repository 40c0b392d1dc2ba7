"""Storing DICOM files on a node, with C-STORE."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydicom import uid
from pydicom.dataset import Dataset

from dicom_bridge.errors import InputError, SendError, printable

_TIMEOUT_S = 30
_ACCEPT, _REJECT, _ABORT = 0x02, 0x03, 0x07  # types of protocol data unit


@dataclass(frozen=True)
class Node:
    title: str
    host: str
    port: int

    @staticmethod
    def parse(address: str) -> "Node":
        parsed = re.fullmatch(r"(.+)@\[?([^\s@\[\]]+?)\]?:([0-9]{1,5})", address)
        if not parsed or not 0 < int(parsed[3]) < 65536:
            raise InputError(f'"{address}" is no node address. Write it as AET@HOST:PORT.')
        return Node(checked_title(parsed[1]), parsed[2], int(parsed[3]))

    def __str__(self) -> str:
        return f"{self.title}@{self.host}:{self.port}"


@dataclass(frozen=True)
class SendReport:
    """What a DICOM node did with the files of `send`.

    Attributes
    ----------
    stored : tuple of Path
        Those that it took, with or without a warning.
    refused, warnings : tuple
        Pairs of a file and the node's reason.
    """

    stored: tuple[Path, ...]
    refused: tuple[tuple[Path, str], ...]
    warnings: tuple[tuple[Path, str], ...]


def checked_title(title: str) -> str:
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title) or not title.strip():
        raise InputError(f'"{title}" is no AE title: those have 1 to 16 ASCII characters.')
    return title


def _is_stored(status: int) -> bool:
    """Success, or any of the warnings of PS3.7 annex C: something was coerced or dropped."""
    return status in (0x0000, 0x0001, 0x0107, 0x0116) or 0xB000 <= status <= 0xBFFF


class _Connection:
    """An association, and what became of its connection.

    pynetdicom's own flags are set by another thread than the one that reads the socket. They
    miss a rejection that comes at once, and lag behind an abort, so the events are watched.
    """

    def __init__(self, datasets: Sequence[Dataset], node: Node, calling_title: str) -> None:
        try:
            from pynetdicom import AE, evt
        except ImportError:
            raise InputError(
                "send needs pynetdicom: install multi-impt with its [send] extra."
            ) from None
        self._is_accepted = self._is_rejected = self._is_aborted = self._is_closed = False
        entity = AE(checked_title(calling_title))
        entity.connection_timeout = entity.acse_timeout = _TIMEOUT_S
        entity.dimse_timeout = entity.network_timeout = 4 * _TIMEOUT_S
        wanted = {(d.SOPClassUID, d.file_meta.TransferSyntaxUID) for d in datasets}
        plain = (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
        for class_uid, syntax in sorted(wanted | {(c, s) for c, _ in wanted for s in plain}):
            entity.add_requested_context(class_uid, syntax)
        handlers: Any = [(evt.EVT_PDU_RECV, self._on_message), (evt.EVT_CONN_CLOSE, self._on_close)]
        try:
            self._association = entity.associate(
                node.host, node.port, ae_title=node.title, evt_handlers=handlers
            )
        except (OSError, ValueError) as error:
            raise SendError(f"{node} cannot be reached: {error}. Nothing was sent.") from error
        if not self._is_accepted:
            raise SendError(f"{node} {self._why_not_accepted()}. Nothing was sent.")

    def _on_message(self, event: Any) -> None:
        self._is_accepted |= event.pdu.pdu_type == _ACCEPT
        self._is_rejected |= event.pdu.pdu_type == _REJECT
        self._is_aborted |= event.pdu.pdu_type == _ABORT

    def _on_close(self, event: Any) -> None:
        self._is_closed = True
        event.assoc.dimse_timeout = event.assoc.acse_timeout = 1  # no answer can come

    def _why_not_accepted(self) -> str:
        if self._is_rejected:
            return "rejected the association. Check both AE titles"
        if self._is_aborted:
            return "aborted the association. See its log"
        return "does not answer. Check that it is running"

    @property
    def _loss(self) -> str:
        return "the connection was lost" + (": the node aborted" if self._is_aborted else "")

    def send(self, dataset: Dataset) -> tuple[bool, str]:
        """Whether the node stored it, and what there is to say."""
        association, wanted = self._association, dataset.SOPClassUID
        contexts = [c for c in association.accepted_contexts if c.abstract_syntax == wanted]
        if not contexts and association.rejected_contexts:
            return False, f"the node does not accept {wanted.name}"
        if self._is_aborted or self._is_closed or not contexts:
            return False, self._loss
        try:
            stored_syntax = dataset.file_meta.TransferSyntaxUID
            if stored_syntax.is_compressed and all(
                stored_syntax not in c.transfer_syntax for c in contexts
            ):
                dataset.decompress(generate_instance_uid=False)
            answer = association.send_c_store(dataset)
        except (RuntimeError, ValueError, AttributeError) as error:
            return False, str(error) if association.is_established else self._loss
        if "Status" not in answer:
            return False, self._loss
        status, comment = int(answer.Status), printable(str(answer.get("ErrorComment") or ""))
        said = f"0x{status:04X}" + (f" ({comment})" if comment else "")
        if _is_stored(status):
            return True, f"stored with warning {said}" if status else ""
        return False, f"status {said}"

    def close(self) -> None:
        if not (self._is_aborted or self._is_closed):
            self._association.release()


def store(
    files: Sequence[tuple[Path, Dataset]],
    node: Node,
    calling_title: str,
    say: Callable[[str], None],
) -> SendReport:
    stored, refused, warnings = [], [], []
    with closing(_Connection([dataset for _, dataset in files], node, calling_title)) as link:
        for number, (path, dataset) in enumerate(files, 1):
            say(f"Sending: file {number} of {len(files)}")
            is_stored, remark = link.send(dataset)
            if is_stored:
                stored.append(path)
                warnings += [(path, remark)] if remark else []
            else:
                refused.append((path, remark))
    return SendReport(tuple(stored), tuple(refused), tuple(warnings))
