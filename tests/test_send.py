"""`send`, to servers that the tests start on loopback."""

import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt

from tests.support.outside import program

LOOPBACK = "127.0.0.1"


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
        serving = background.submit(serve, listener)
        assert cli("send", planned[1], "--to", address)[0] == 0
        serving.result()
    assert by_uid(tmp_path) == by_uid(planned[1] / "dicom")
    status, _, errors = cli("send", planned[1], "--to", address)
    assert status == 1
    assert f"{address} does not answer" in errors


def test_each_refused_file_is_reported(planned, cli):
    def on_store(event):
        return 0xA700 if event.dataset.get("SeriesDescription", "").startswith("BED") else 0

    node = AE("PICKY")
    node.require_called_aet = True
    for class_uid in (uid.CTImageStorage, uid.RTStructureSetStorage, uid.RTDoseStorage):
        node.add_supported_context(class_uid)
    server = node.start_server(
        (LOOPBACK, 0), block=False, evt_handlers=[(evt.EVT_C_STORE, on_store)]
    )
    try:
        where = f"{LOOPBACK}:{server.server_address[1]}"
        status, printed, _ = cli("send", planned[1], "--to", f"PICKY@{where}")
        assert "rejected the association" in cli("send", planned[1], "--to", f"OTHER@{where}")[2]
    finally:
        server.shutdown()
    assert status == 1
    assert [line for line in printed.splitlines() if line.startswith("Refused")] == [
        "Refused RP_plan_01.dcm: the node does not accept RT Ion Plan Storage",
        "Refused RP_plan_02.dcm: the node does not accept RT Ion Plan Storage",
        "Refused RD_bed.dcm: status 0xA700",
    ]


@pytest.mark.parametrize(
    "address", ["127.0.0.1:104", "A@127.0.0.1", "A@127.0.0.1:99999", "A" * 17 + "@127.0.0.1:104"]
)
def test_a_malformed_address_is_bad_usage(planned, cli, address):
    assert cli("send", planned[1], "--to", address)[0] == 2
