"""OME-Zarr on a web server of the test's own, on loopback."""

import base64
import logging
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
import zarr

import napari_blinddeconv as bd
from napari_blinddeconv.cli.main import main
from napari_blinddeconv.errors import without_secrets
from napari_blinddeconv.io import web_store

VALUES = np.random.default_rng(0).integers(0, 60000, (3, 6, 10)).astype("u2")
SECRET = "opensesame"


@pytest.fixture(autouse=True)
def _lazily_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_blinddeconv.io.files._SMALL", 0)
    monkeypatch.setattr(web_store._RETRIES, "backoff_factor", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    bd.write("frames.zarr", bd.Stack(VALUES, "TYX"))


@pytest.fixture
def web(tmp_path):
    """Like most servers, it lists no folders. `fault(request)` may give a status, "stall" or "break"."""
    state, ended = SimpleNamespace(asked=[], fault=lambda request: None), threading.Event()

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            state.asked.append(self.path)
            fault = state.fault(self)
            self.path = urlsplit(self.path).path
            if fault == "stall":
                ended.wait()
            elif fault == "break":
                self.send_response(200)
                self.send_header("Content-Length", "99")
                self.end_headers()
            elif fault:
                self.send_error(fault)
            else:
                super().do_GET()

        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as running:
        threading.Thread(target=running.serve_forever, args=(0.02,), daemon=True).start()
        state.host = f"127.0.0.1:{running.server_port}"
        yield state
        ended.set()
        running.shutdown()


@pytest.fixture
def server(web):
    return f"http://{web.host}", web.asked


def pixels(url):
    return np.asarray(bd.read(url)[0].data)


def forbidding_what_it_lacks(request):
    return None if Path(request.path[1:]).is_file() else 403


def test_a_plate_is_read_by_url_and_only_once_it_is_used(server):
    address, asked = server
    zarr.open_group("plate.zarr").attrs["ome"] = {"plate": {"wells": [{"path": "A/1"}]}}
    zarr.open_group("plate.zarr", path="A/1").attrs["ome"] = {"well": {"images": [{"path": "0"}]}}
    bd.write("field.zarr", bd.Stack(VALUES, "TYX", 0.2))
    Path("field.zarr").rename("plate.zarr/A/1/0")
    (stack,) = bd.read(f"{address}/plate.zarr/")
    assert (stack.axes, stack.spacing, stack.name) == ("TYX", (0.2, 0.2), "plate")
    assert not any("/c/" in path for path in asked)
    np.testing.assert_array_equal(stack.data[1], VALUES[1])
    assert any("/c/" in path for path in asked)
    with pytest.raises(bd.InputError, match="No OME-Zarr store can be read"):
        bd.read(f"{address}/other.zarr")


def test_the_command_takes_a_url_and_flags_in_any_case(server, capsys):
    bd.write("in.ome.zarr", bd.Stack(VALUES[0], "YX"))
    bd.write("psf.tif", bd.Stack(np.ones((3, 3)), "YX"))
    flags = ["--PSF", "psf.tif", "--Restorer=Total-Variation", "--restorer-option", "Iterations=30.0"]
    assert main([f"{server[0]}/in.ome.zarr", "-o", "run_2024.05.01/", "--effort", "QUICK", *flags]) == 0
    assert bd.read("run_2024.05.01/in_deconvolved.ome.zarr")[0].data.shape == VALUES[0].shape
    log = capsys.readouterr().err
    assert "\r" not in log
    assert 0 < log.count("%") < 10


@pytest.mark.parametrize("fault", [429, 500, 503, "break"])
def test_a_passing_error_is_asked_again(web, fault):
    faults = [fault] * 2
    web.fault = lambda request: "/c/1/" in request.path and faults and faults.pop()
    np.testing.assert_array_equal(pixels(f"http://{web.host}/frames.zarr"), VALUES)
    assert not faults


@pytest.mark.parametrize(("fault", "cause"), [(503, "answers 503"), (403, "answers 403"), ("stall", "in time")])
def test_a_lasting_error_is_the_servers_and_not_the_files(web, fault, cause, monkeypatch):
    stack = bd.read(f"http://{web.host}/frames.zarr")[0]
    monkeypatch.setattr(web_store, "_TIMEOUTS", (5, 0.2 if fault == "stall" else 5))
    web.fault = lambda request: "/c/1/" in request.path and fault
    with pytest.raises(bd.InputError, match=cause):
        np.asarray(stack.data)


def test_a_bucket_that_forbids_listing_is_read_and_tells_of_absent_chunks(web, caplog):
    web.fault = forbidding_what_it_lacks
    np.testing.assert_array_equal(pixels(f"http://{web.host}/frames.zarr"), VALUES)
    assert not caplog.text
    Path("frames.zarr/0/c/1/0/0").unlink()
    assert [frame.any() for frame in pixels(f"http://{web.host}/frames.zarr")] == [True, False, True]
    assert "lacks the chunk 0/c/1/0/0" in caplog.text


def test_a_token_that_expires_gives_no_black_frames(web):
    stack = bd.read(f"http://{web.host}/frames.zarr")[0]
    web.fault = lambda request: 403
    with pytest.raises(bd.InputError, match="answers 403"):
        np.asarray(stack.data)


def test_shards_are_read_from_a_server_that_ignores_ranges(web):
    zarr.create_array("sharded.zarr", data=VALUES, chunks=(1, 3, 5), shards=(3, 6, 10))
    np.testing.assert_array_equal(bd.read(f"http://{web.host}/sharded.zarr")[0].data[1, 3:], VALUES[1, 3:])


def test_the_proxy_of_the_environment_is_used(web, monkeypatch):
    for name, value in {"http_proxy": f"http://{web.host}", "no_proxy": ""}.items():
        monkeypatch.setenv(name, value)
        monkeypatch.setenv(name.upper(), value)
    web.fault = lambda request: not request.path.startswith("http://") and 404  # only a proxy is given the whole URL
    np.testing.assert_array_equal(pixels(f"http://{web.host}/frames.zarr"), VALUES)


@pytest.fixture(params=["password", "token"])
def locked(request, web):
    """Makes the URL of a store that is served only with the secret."""
    login = "Basic " + base64.b64encode(f"name:{SECRET}".encode()).decode()
    web.fault = lambda asked: not (asked.headers["Authorization"] == login or SECRET in asked.path) and 401
    form = (
        "http://name:{secret}@{host}/{name}" if request.param == "password" else "http://{host}/{name}?sig=a/{secret}"
    )
    return lambda name: form.format(secret=SECRET, host=web.host, name=name)


def test_a_secret_is_sent_but_never_shown_or_saved(web, locked, capsys, caplog):
    caplog.set_level(logging.DEBUG, "urllib3")
    bd.write("psf.zarr", bd.Stack(np.ones((3, 3))))
    inputs = locked("frames.zarr"), locked("gone.zarr"), locked("a.zarr").replace("http", "s3")
    assert main([*inputs, "--psf", locked("psf.zarr"), "-o", "out/", "--report"]) == 1
    with pytest.raises(SystemExit):
        main(["--strength", locked("frames.zarr")])
    assert main(["frames.zarr", "--recipe", locked("psf.zarr"), "-o", "out/"]) == 1
    assert main(["frames.zarr", "-o", locked("out.zarr")]) == 1
    saved = list(Path("out").rglob("*"))
    assert Path("out/frames_deconvolved.ome.zarr") in saved
    shown = [*capsys.readouterr(), caplog.text, *map(str, saved), *(str(p.read_bytes()) for p in saved if p.is_file())]
    assert "2 of 3 inputs failed" in shown[1]
    assert not [text for text in shown if SECRET in text]


@pytest.mark.parametrize("fault", [403, 503, "break"])
def test_a_secret_is_in_no_traceback(web, locked, fault):
    stack = bd.read(locked("frames.zarr"))[0]
    web.fault = lambda request: fault
    for read in (stack.data.compute, partial(bd.read, locked("frames.zarr"))):
        with pytest.raises(bd.InputError) as refusal:
            read()
        assert SECRET not in "".join(traceback.format_exception(refusal.value)) + repr(stack)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at https://a:b@c@host/in.zarr now", "at https://host/in.zarr now"),
        ("https://host/in.zarr?user=a@b.c&sig=x", "https://host/in.zarr"),
        ("https://name:pa/s#s@host/in.zarr", "https://..."),
        ("/cwd/http:/a:b@host/in.zarr", "/cwd/http:/host/in.zarr"),
        ("C:\\data\\a@b#1.tif", "C:\\data\\a@b#1.tif"),
    ],
)
def test_secrets_are_found_in_any_text(text, shown):
    assert without_secrets(text) == shown
