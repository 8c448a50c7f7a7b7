import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch

from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel.data import Kodak, _kodak, write_image


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A loopback host of three small images, in place of the real one for every test here."""
    files, requests = {}, []
    for index in (1, 2, 3):
        write_image(tmp_path / "source.png", torch.full((3, 4, 6), index / 255))
        files[f"kodim0{index}.png"] = (tmp_path / "source.png").read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(name := self.path[1:])
            self.send_response(200 if name in files else 404)
            self.end_headers()
            self.wfile.write(files.get(name, b""))

        def log_message(self, *args):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as host:
        host.files, host.requests = files, requests
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_kodak, "_URL", f"http://127.0.0.1:{host.server_port}/")
        monkeypatch.setattr(_kodak, "_SHA256", {n: hashlib.sha256(b).hexdigest() for n, b in files.items()})
        thread = threading.Thread(target=host.serve_forever, args=(0.01,))
        thread.start()
        yield host
        host.shutdown()
        thread.join()


def test_each_file_is_downloaded_once(tmp_path, server):
    images = Kodak(tmp_path / "new", download=True, transform=lambda image: round(255 * float(image.mean())))
    assert list(images) == [1, 2, 3]
    assert Kodak(tmp_path / "new", download=True).paths == Kodak(tmp_path / "new/kodak").paths == images.paths
    assert server.requests == images.names == list(server.files)


def test_nothing_is_fetched_unasked(tmp_path, server):
    with pytest.raises(InputError, match="download=True"):
        Kodak(tmp_path)
    assert not server.requests


def test_a_damaged_file_is_refused_and_then_fetched_again(tmp_path, server):
    path = Kodak(tmp_path, download=True).paths[1]
    path.write_bytes(server.files["kodim01.png"])
    with pytest.raises(FileFormatError, match=r"kodim02\.png fails"):
        Kodak(tmp_path)
    Kodak(tmp_path, download=True)
    assert server.requests[3:] == ["kodim02.png"]
    assert path.read_bytes() == server.files["kodim02.png"]


@pytest.mark.parametrize("fault", ["SHA-256", "404"])
def test_a_bad_download_leaves_only_the_good_files(tmp_path, server, fault):
    content = server.files.pop("kodim02.png")
    if fault == "SHA-256":
        server.files["kodim02.png"] = content[:-1]
    with pytest.raises(InputError, match=fault):
        Kodak(tmp_path, download=True)
    assert [path.name for path in (tmp_path / "kodak").iterdir()] == ["kodim01.png"]


@pytest.mark.parametrize("listening", [False, True])
def test_a_host_that_refuses_or_hangs_gets_directions(tmp_path, monkeypatch, listening):
    with socket.socket() as host:
        host.bind(("127.0.0.1", 0))
        if listening:
            host.listen()
        monkeypatch.setattr(_kodak, "_URL", f"http://127.0.0.1:{host.getsockname()[1]}/")
        monkeypatch.setattr(_kodak, "_TIMEOUT_SECONDS", 0.05)
        with pytest.raises(InputError, match=r"cannot download.*put kodim01\.png to") as caught:
            Kodak(tmp_path, download=True)
    assert str(tmp_path / "kodak") in str(caught.value)
