import http.server
import threading

import obspy
import pytest
import seisbench


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache of SeisBench's weights, and a local repository that has none."""
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(seisbench, "remote_model_root", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(seisbench, "cache_model_root", tmp_path / "cache")
        yield tmp_path / "cache"
        server.shutdown()


@pytest.fixture
def quake():
    """ObsPy's example: 30 s with a local earthquake, whose P is at 4.7 s."""
    return obspy.read()
