"""Rasters of several files, and a server for remote ones."""

import email.utils
import http.server
import json
import re
import urllib.parse
from pathlib import Path


def write_vrt(path, source, mask=None):
    """A VRT of the first band of a raster of `pixels()`, with another as its mask."""

    def band(name, attributes):
        relative = int(":" not in str(name))
        file = f'<SourceFilename relativeToVRT="{relative}">{name}</SourceFilename>'
        return f"<VRTRasterBand {attributes}><SimpleSource>{file}</SimpleSource></VRTRasterBand>"

    content = band(source, 'dataType="UInt16" band="1"')
    if mask:
        content += "<MaskBand>" + band(mask, 'dataType="Byte"') + "</MaskBand>"
    path.write_text(f'<VRTDataset rasterXSize="70" rasterYSize="60">{content}</VRTDataset>')
    return path


def write_zarr(path, image):
    """A Zarr array of 2-D uint16 pixels, in two chunks."""
    height, width = image.shape
    path.mkdir(exist_ok=True)
    if not (path / ".zarray").exists():
        layout = {"shape": [height, width], "chunks": [height // 2, width], "order": "C"}
        coding = {"dtype": "<u2", "compressor": None, "filters": None, "fill_value": None}
        (path / ".zarray").write_text(json.dumps({"zarr_format": 2} | layout | coding))
    for index, chunk in enumerate(image.reshape(2, -1)):
        (path / f"{index}.0").write_bytes(chunk.astype("<u2").tobytes())
    return path


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves the working folder. `?id=` may name the file, and the URL's folder a behaviour."""

    def do_HEAD(self):
        url = urllib.parse.urlsplit(self.path)
        file = Path(dict(urllib.parse.parse_qsl(url.query)).get("id", url.path.rpartition("/")[2]))
        if "/private/" in url.path and not self.headers["Authorization"]:
            return self.send_error(401)
        if not file.is_file():
            return self.send_error(404)
        content = file.read_bytes()
        wanted = re.search(r"(\d+)-(\d+)", self.headers["Range"] or "")
        start = int(wanted[1]) if wanted else 0
        body = content[start : int(wanted[2]) + 1] if wanted else content
        self.send_response(206 if wanted else 200)
        if wanted:
            end = start + len(body) - 1
            self.send_header("Content-Range", f"bytes {start}-{end}/{len(content)}")
        self.send_header("Content-Length", len(body))
        self.send_header("Accept-Ranges", "bytes")
        if "/undated/" not in url.path:
            time = None if "/dynamic/" in url.path else file.stat().st_mtime
            self.send_header("Last-Modified", email.utils.formatdate(time, usegmt=True))
        self.end_headers()
        return body

    def do_GET(self):
        self.wfile.write(self.do_HEAD() or b"")

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
