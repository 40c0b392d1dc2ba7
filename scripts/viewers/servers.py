"""Orthanc as the store, and one origin that serves a viewer, a set's files and /dicom-web."""

import http.client
import json
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

LOOPBACK = "127.0.0.1"
_HTTP_PORT, _DICOM_PORT = 8042, 4242


@contextmanager
def orthanc() -> Iterator[str]:
    """An empty store. Yields its address for `send`."""
    if [name for _, name in socket.if_nameindex() if name != "lo" and _is_up(name)]:
        raise SystemExit("Orthanc would listen on the network. Run scripts/check-viewers.")
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "StorageDirectory": folder,
            "IndexDirectory": folder,
            "HttpPort": _HTTP_PORT,
            "HttpCompressionEnabled": False,
            "DicomPort": _DICOM_PORT,
            "Plugins": ["/usr/share/orthanc/plugins/libOrthancDicomWeb.so"],
        }
        path = Path(folder, "orthanc.json")
        path.write_text(json.dumps(settings))
        with subprocess.Popen(["Orthanc", path], stderr=subprocess.DEVNULL) as process:
            try:
                _wait_for(_HTTP_PORT)
                yield f"ORTHANC@{LOOPBACK}:{_DICOM_PORT}"
            finally:
                process.terminate()


def _is_up(interface: str) -> bool:
    shown = subprocess.run(["ip", "link", "show", interface, "up"], capture_output=True, check=True)
    return bool(shown.stdout.strip())


def _wait_for(port: int) -> None:
    for _ in range(300):
        with suppress(ConnectionError), socket.create_connection((LOOPBACK, port)):
            return
        time.sleep(0.2)
    raise SystemExit("Orthanc did not start.")


@contextmanager
def site(folder: Path, files: dict[str, Path | str]) -> Iterator[str]:
    """Serves `folder`, with `files` in place of some of its paths. Yields the origin."""

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_: object) -> None:
            pass

        def answer(self, status: int, kind: str, body: bytes) -> None:
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            with suppress(ConnectionError):
                if route.startswith("/dicom-web/"):
                    store = http.client.HTTPConnection(LOOPBACK, _HTTP_PORT)
                    store.request("GET", self.path, headers=dict(self.headers))
                    reply = store.getresponse()
                    self.answer(reply.status, reply.getheader("Content-Type", ""), reply.read())
                elif file := files.get(route):
                    body = file.read_bytes() if isinstance(file, Path) else file.encode()
                    self.answer(200, self.guess_type(route), body)
                else:
                    self.path = self.path if "." in route else "/index.html"  # a page of the app
                    super().do_GET()

    with ThreadingHTTPServer((LOOPBACK, 0), lambda *a: Handler(*a, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()
