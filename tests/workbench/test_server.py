"""Who gets an answer, and the command that starts the server."""

import http.client
import json
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

import hqrf
from tests.support.workbench import TOKEN, Rods, serving


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Rods.write(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def host(study):
    with serving(study.config) as address:
        yield urlsplit(address).netloc


def request(host, path, body=None, **changed):
    """As the page makes it, but for the changed headers. One that is `None` is left out."""
    seen = changed.get("Host", host)
    headers = {
        "Origin": f"http://{seen}",
        "Cookie": f"hqrf-{seen.split(':')[-1]}={TOKEN}",
    } | changed
    connection = http.client.HTTPConnection(host, timeout=30)
    sent = {name: value for name, value in headers.items() if value is not None}
    connection.request("GET" if body is None else "POST", path, body, sent)
    response = connection.getresponse()
    response.text = response.read().decode(errors="replace")
    connection.close()
    return response


def test_the_token_becomes_a_cookie_and_leaves_the_address(host):
    response = request(host, f"/?token={TOKEN}", Cookie=None, Origin=None)
    assert (response.status, response.getheader("Location")) == (302, "/")
    assert {"httponly", "samesite=lax"} <= set(response.getheader("Set-Cookie").lower().split("; "))
    page = request(host, "/", Origin=None)
    assert page.status == 200 and TOKEN not in page.text
    assert "frame-ancestors 'none'" in page.getheader("Content-Security-Policy")


@pytest.mark.parametrize(
    ("path", "body"), [("/", None), ("/review/assets/dom.js", None), ("/api/overview", "{}")]
)
@pytest.mark.parametrize(
    "headers",
    [
        {"Cookie": None},
        {"Cookie": "hqrf-1=" + TOKEN},
        {"Host": "study.example:80"},
        {"Host": "localhost.example:80"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_nothing_is_answered_without_the_cookie_or_for_another_site(host, path, body, headers):
    assert request(host, path, body).status == 200
    assert request(host, path, body, **headers).status == 403


@pytest.mark.parametrize("token", ["", TOKEN[:-1], TOKEN + "0", "%C3%BC"])
def test_a_wrong_token_gets_no_cookie(host, token):
    response = request(host, f"/?token={token}", Cookie=None)
    assert response.status == 403 and not response.getheader("Set-Cookie")


def test_a_change_must_say_that_it_comes_from_the_page(host):
    assert request(host, "/api/status", "{}", Origin=None).status == 403
    assert request(host, "/api/status").status == 405


def test_a_tunnel_may_have_another_port(host):
    assert request(host, "/api/status", "{}", Host="localhost:9000").status == 200


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("/workbench/assets/../server.py", None, 404),
        ("/config.yaml", None, 404),
        ("/api/_editor", "{}", 404),
        ("/api/mask", json.dumps({"case": "../cases.csv"}), 409),
        ("/api/start", json.dumps({"kind": "predict", "cases": ["--help"]}), 409),
        ("/api/table", json.dumps({"path": "config.yaml"}), 400),
        ("/api/mask", "[" * 100_000, 400),
        ("/api/mask", b'{"case": "\xff"}', 400),
        ("/api/picture", json.dumps({"case": "s0", "axis": 2, "place": 9, "channel": 0}), 409),
        ("/api/name_class", json.dumps({"name": "Muscle "}), 409),
        ("/api/name_class", json.dumps({"name": "background"}), 409),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_gets_a_cause_and_no_file(host, path, body, status):
    response = request(host, path, body)
    assert (
        response.status == status and response.text.endswith(".") and "data:" not in response.text
    )


def test_a_stroke_outside_its_slice_changes_nothing(host, study):
    edit = {"kind": "paint", "axis": 2, "place": 0, "areas": [{"value": 1, "runs": [[1919, 2]]}]}
    response = request(host, "/api/edit", json.dumps({"case": "s0", "edit": edit}))
    assert response.status == 409 and not list(study.masks.iterdir())


def test_a_large_body_is_refused_before_it_is_sent(host):
    assert request(host, "/api/status", "{}", **{"Content-Length": str(2**24 + 1)}).status == 400


def test_a_port_in_use_and_a_bad_config_are_named(study, host, tmp_path):
    with pytest.raises(hqrf.ConfigError, match="cannot use the port"):
        hqrf.open_workbench(study.config, port=int(host.split(":")[1]))
    (config := tmp_path / "config.yaml").write_text("data: lost.csv")
    with pytest.raises(hqrf.DataError, match=r"lost\.csv"):
        hqrf.open_workbench(config)
    assert list(tmp_path.iterdir()) == [config]


def test_the_command_prints_its_address_first_and_gives_the_browser_a_private_file(
    study, tmp_path, monkeypatch
):
    browser = tmp_path / "browser"
    browser.write_text(
        '#!/bin/sh\necho "$1"; stat -c %a "$(dirname "${1#file://}")"; cat "${1#file://}"; echo\n'
    )
    browser.chmod(0o700)
    monkeypatch.setenv("BROWSER", str(browser))
    command = [
        sys.executable,
        "-m",
        "hqrf",
        "open",
        study.config,
        "--port",
        "0",
        "--masks",
        tmp_path / "m",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address, argument, mode, page = (process.stdout.readline().strip() for _ in range(4))
            parts = urlsplit(address)
            assert request(parts.netloc, f"/?{parts.query}", Cookie=None).status == 302
        finally:
            process.kill()
    assert parts.hostname == "127.0.0.1" and len(parts.query) > 40 and (tmp_path / "m").is_dir()
    assert argument.startswith("file://") and mode == "700" and address in page
