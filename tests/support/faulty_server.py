"""An HTTP server on loopback whose connections fail on request.

It runs in a process of its own, because GDAL holds the GIL during some requests. It serves a
folder, and a file NAME.fault there says how requests for NAME fail.
"""

import http.server
import json
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

_lock = threading.Lock()


def set_fault(path, kind, *, times, method="GET", at=0):
    """Make so many requests for a file fail, of those that reach its byte `at`.

    The kind is an HTTP status, "hang up" before an answer, or "break off" at that byte.
    """
    fault = {"kind": kind, "times": times, "method": method, "at": at}
    Path(f"{path}.fault").write_text(json.dumps(fault))


def faults_left(path):
    return json.loads(Path(f"{path}.fault").read_text())["times"]


@contextmanager
def serving(folder):
    """Yield the URL of the folder."""
    command = [sys.executable, __file__]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        path = Path(self.path.partition("?")[0].lstrip("/"))
        if not path.is_file():
            return self.send_error(404)
        content = path.read_bytes()
        wanted = re.search(r"(\d+)-(\d+)", self.headers["Range"] or "")
        start, stop = (int(wanted[1]), int(wanted[2]) + 1) if wanted else (0, len(content))
        body = content[start:stop]
        kind, at = self._take_fault(Path(f"{path}.fault"), range(start, stop))
        if kind == "hang up":
            return None
        if isinstance(kind, int):
            return self.send_error(kind)
        self.send_response(206 if wanted else 200)
        if wanted:
            last = start + len(body) - 1
            self.send_header("Content-Range", f"bytes {start}-{last}/{len(content)}")
        self.send_header("Content-Length", len(body))
        self.send_header("Accept-Ranges", "bytes")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: at - start] if kind else body)
        return None

    do_HEAD = do_GET

    def _take_fault(self, path, wanted):
        # A request for one byte only asks for the size.
        with _lock:
            fault = json.loads(path.read_text()) if path.exists() and len(wanted) > 1 else {}
            if fault.get("times") and fault["method"] == self.command and fault["at"] in wanted:
                path.write_text(json.dumps(fault | {"times": fault["times"] - 1}))
                return fault["kind"], fault["at"]
        return None, 0

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.handle_error = lambda *_: None
    print(server.server_port, flush=True)
    server.serve_forever()
