from tests.daemon.packs import break_when
from tests.support.needs import free_port
from tests.support.services import Mosquitto


def test_no_secret_reaches_the_log_or_a_response(start, tmp_path):
    (tmp_path / "token").write_text("s3cret-token\n")
    with Mosquitto(login=("car", "another")) as broker:
        daemon = start(
            store={"url": f"postgresql://car:s3cret%2Fstore@127.0.0.1:{free_port()}/packs"},
            mqtt={"url": broker.url, "username": "car"},
            http={"token": None, "token_file": "token"},
            daemon={"log_level": "debug"},
            environment={"BMSD_MQTT__PASSWORD": "s3cret-broker"},
            prelude=break_when(
                flag := tmp_path / "break",
                "bmsd.pack.Engine.step",
                "RuntimeError('s3cret-token s3cret/store s3cret-broker')",
            ),
        )
        daemon.wait_ready()
        daemon.wait_fault("store_unavailable")
        daemon.until(lambda: daemon.metric("bmsd_mqtt_errors_total"))
        paths = ("/api/v1/snapshot", "/api/v1/history", "/metrics", "/readyz", "/openapi.json")
        responses = "".join(daemon.http.get(path).text for path in paths)
        flag.touch()
        assert daemon.wait_exit() == 1
    assert "RuntimeError: *** *** ***" in daemon.log()
    assert "s3cret" not in daemon.log() + responses
