"""`send`, to servers that the tests start on loopback."""

import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.acse import ACSE
from pynetdicom.association import Association

import multi_impt
from tests.support.dicom import item
from tests.support.outside import program

LOOPBACK = "127.0.0.1"
CT_AND_RT = (uid.CTImageStorage, uid.RTStructureSetStorage, uid.RTDoseStorage)


def by_uid(folder):
    return {dataset.SOPInstanceUID: dataset for dataset in map(pydicom.dcmread, folder.iterdir())}


def test_a_whole_set_reaches_storescp_and_a_stopped_one_fails(planned, tmp_path, cli):
    # storescp cannot be told which address to bind, so it is handed a loopback connection.
    # DCMTK's lies beside dcmdump; pynetdicom installs a program of the same name.
    command = [
        Path(program("dcmdump")).with_name("storescp"),
        "--inetd",
        "--output-directory",
        tmp_path,
    ]

    def serve(listener):
        with listener.accept()[0] as connection:
            subprocess.run(command, stdin=connection, stdout=connection, timeout=60, check=True)

    with socket.create_server((LOOPBACK, 0)) as listener, ThreadPoolExecutor(1) as background:
        listener.settimeout(60)
        address = f"STORE@{LOOPBACK}:{listener.getsockname()[1]}"
        served = background.submit(serve, listener)
        assert cli("send", planned[1], "--to", address)[0] == 0
        served.result()
    assert by_uid(tmp_path) == by_uid(planned[1] / "dicom")
    status, _, errors = cli("send", planned[1], "--to", address)
    assert status == 1
    assert f"{address} does not answer" in errors


@contextmanager
def serving(on_store, classes=(*CT_AND_RT, uid.RTIonPlanStorage)):
    """The address of a node that answers each file with `on_store`."""
    node = AE("PICKY")
    node.require_called_aet = True
    for class_uid in classes:
        node.add_supported_context(class_uid)
    handlers = [(evt.EVT_C_STORE, on_store)]
    server = node.start_server((LOOPBACK, 0), block=False, evt_handlers=handlers)
    try:
        yield f"PICKY@{LOOPBACK}:{server.server_address[1]}"
    finally:
        server.shutdown()


def is_bed(event):
    return event.dataset.get("SeriesDescription", "").startswith("BED")


def test_each_refused_file_is_reported(planned, cli):
    full = item(Status=0xA700, ErrorComment="Disk full")
    with serving(lambda event: full if is_bed(event) else 0, CT_AND_RT) as address:
        status, printed, _ = cli("send", planned[1], "--to", address)
    assert status == 1
    assert [line for line in printed.splitlines() if line.startswith("Refused")] == [
        "Refused RP_plan_01.dcm: the node does not accept RT Ion Plan Storage",
        "Refused RP_plan_02.dcm: the node does not accept RT Ion Plan Storage",
        "Refused RD_bed.dcm: status 0xA700 (Disk full)",
    ]


def test_a_node_that_accepts_no_class_refuses_every_file(planned):
    with serving(lambda event: 0, [uid.MRImageStorage]) as address:
        report = multi_impt.send(planned[1], address)
    assert not report.stored
    assert {reason[:24] for _, reason in report.refused} == {"the node does not accept"}


@pytest.mark.parametrize("is_late", [False, True])
def test_a_rejection_is_seen_even_if_the_node_has_hung_up(planned, cli, monkeypatch, is_late):
    request = ACSE.send_request

    def request_and_fall_behind(self):  # as on a busy machine
        closed = threading.Event()
        self.assoc.bind(evt.EVT_CONN_CLOSE, lambda event: closed.set())
        request(self)
        assert closed.wait(60)

    if is_late:
        monkeypatch.setattr(ACSE, "send_request", request_and_fall_behind)
    with serving(lambda event: 0) as address:
        errors = cli("send", planned[1], "--to", address.replace("PICKY", "OTHER"))[2]
    assert "rejected the association" in errors


def test_every_warning_counts_as_stored(planned):
    statuses = [0x0001, 0x0107, 0x0116, 0xB000, 0xB007, 0xBFFF]
    left = iter(statuses)
    with serving(lambda event: next(left, 0)) as address:
        report = multi_impt.send(planned[1], address)
    assert not report.refused
    assert [said for _, said in report.warnings] == [
        f"stored with warning 0x{status:04X}" for status in statuses
    ]


def test_nothing_more_is_tried_after_an_abort(planned, monkeypatch):
    """A file sent into a closed connection would wait for its answer for two minutes."""
    tried, send_c_store = [], Association.send_c_store

    def counted(self, dataset):
        tried.append(dataset)
        return send_c_store(self, dataset)

    monkeypatch.setattr(Association, "send_c_store", counted)
    with serving(lambda event: event.assoc.abort() if len(tried) == 3 else 0) as address:
        report = multi_impt.send(planned[1], address)
    assert (len(tried), len(report.stored)) == (3, 2)
    assert {said for _, said in report.refused} == {"the connection was lost: the node aborted"}


def test_a_separate_bed_is_sent_too(set_copy):
    (set_copy / "dicom_bed").mkdir()
    (set_copy / "dicom" / "RD_bed.dcm").rename(set_copy / "dicom_bed" / "RD_bed.dcm")
    with serving(lambda event: 0) as address:
        assert set(multi_impt.send(set_copy, address).stored) == set(set_copy.rglob("*.dcm"))


@pytest.mark.parametrize(
    "address", ["127.0.0.1:104", "A@127.0.0.1", "A@127.0.0.1:99999", "A" * 17 + "@127.0.0.1:104"]
)
def test_a_malformed_address_is_bad_usage(planned, cli, address):
    assert cli("send", planned[1], "--to", address)[0] == 2
