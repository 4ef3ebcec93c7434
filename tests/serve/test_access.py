"""Who may ask, and what the command logs. Nothing here listens beyond loopback."""

import socket
from unittest.mock import Mock

import pytest
from structlog.testing import capture_logs

from rvgal import RvgalError
from rvgal.serve import access, guard
from rvgal.serve.replica import Replica
from tests.serve.serving import TOKEN, predict, serving


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "example.invalid", "127.0.0.1.example.invalid"])
def test_beyond_loopback_it_needs_a_token(monkeypatch, host):
    asked = []
    monkeypatch.setattr(socket, "create_server", lambda address, **_: asked.append(address) or Mock())
    with pytest.raises(RvgalError, match=r"needs a token.*RVGAL_SERVE_TOKEN"):
        access.listen(host, 8000, None)
    assert not asked
    access.listen(host, 8000, TOKEN)
    assert asked == [(host, 8000)]


def test_a_port_in_use_is_named():
    with access.listen("localhost", 0, None) as first, pytest.raises(RvgalError, match="Choose another --port"):
        access.listen("127.0.0.1", first.getsockname()[1], None)


@pytest.mark.parametrize("token", ["", "short", "sixteen or more, with spaces", "é" * 20])
def test_a_weak_token_is_refused_and_not_repeated(monkeypatch, token):
    monkeypatch.setenv(access.TOKEN_VARIABLE, token)
    with pytest.raises(RvgalError, match="16 to 1,024") as error:
        access.read_token(None)
    assert not token or token not in str(error.value)


def test_with_no_token_only_this_machines_names_are_answered(clinic):
    def status(host):
        return clinic.client.get("/v1/models", headers={"Host": host}).status_code

    assert {status(host) for host in ("localhost", "LOCALHOST:8000", "127.0.0.1:1", "[::1]:8000")} == {200}
    assert {status(host) for host in ("example.invalid", "localhost.example.invalid:80", "127.0.0.1.invalid")} == {403}
    answer = clinic.client.get("/v1/models", headers={"Origin": "http://example.invalid"})
    assert not [name for name in answer.headers if name.startswith("access-control")]
    assert answer.headers["cache-control"] == "no-store"


def test_with_a_token_every_answer_about_a_model_needs_it(clinic):
    with serving(clinic.client.mirror, TOKEN) as client:
        paths = client.get("/openapi.json").json()["paths"]
        routes = [(method, path.format(name="m")) for path in paths.keys() - guard.OPEN_PATHS for method in paths[path]]
        assert len(routes) >= 5
        for given in (None, f"Bearer {TOKEN[:-1]}", f"Bearer {TOKEN}x", f"Basic {TOKEN}", "Bearer", b"Bearer \xe9"):
            headers = {"Authorization": given} if given else {}
            assert {client.request(*route, headers=headers).status_code for route in routes} == {401}
        assert all(client.get(path).is_success for path in guard.OPEN_PATHS)
        headers = {"Authorization": f"bearer {TOKEN}", "Host": "rvgal.example.invalid"}
        assert client.get("/v1/models/m/effects", headers=headers).is_success


def test_a_fault_is_json_and_its_message_is_not_logged(clinic, monkeypatch):
    monkeypatch.setattr(Replica, "predict", lambda _, rows, **__: int(rows[0]["g"]))
    with capture_logs() as logged:
        answer = predict(clinic.client, [{"g": "patient-zero"}])
    assert (answer.status_code, answer.json()["error"]["field"]) == (500, None)
    assert "ValueError" in str(logged)
    assert "patient-zero" not in str(logged) + answer.text
    assert clinic.client.get("/v1/models/m/effects").is_success


def test_a_token_file_outranks_the_variable(monkeypatch, tmp_path):
    monkeypatch.setenv(access.TOKEN_VARIABLE, TOKEN[::-1])
    with pytest.raises(RvgalError, match="Cannot read the token file"):
        access.read_token(str(tmp_path / "token"))
    (tmp_path / "token").write_text(TOKEN + "\n")
    assert access.read_token(str(tmp_path / "token")) == TOKEN
