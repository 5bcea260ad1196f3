import io
import logging
import os
import re
import sys
import threading

from bmsd.daemon.logs import Line, RateLimit, logging_to_stderr

log = logging.getLogger("bmsd.test")


def test_an_error_every_second_for_an_hour_takes_one_line_a_minute():
    limit, lines = RateLimit(), []
    for now_s in range(3601):
        lines += limit.summaries(now_s)
        if now_s < 3600 and limit.allows(line := Line(logging.ERROR, f"attempt {now_s} failed"), now_s):
            lines.append(line)
    assert [line.text for line in lines[2:5]] == [
        "attempt 2 failed",
        "attempt 59 failed (57 more like this)",
        "attempt 119 failed (60 more like this)",
    ]
    assert len(lines) == 3 + 60


def test_a_flood_of_one_error_does_not_hide_another(capfd):
    with logging_to_stderr("info", []):
        for _ in range(500):
            log.error("the bus is down")
        log.warning("the store is down")
    assert [line.split(" ", 2)[2] for line in capfd.readouterr().err.splitlines()] == [
        *["error: the bus is down"] * 3,
        "warning: the store is down",
        "error: the bus is down (497 more like this)",
    ]


def test_under_journald_each_line_has_a_priority_and_no_time(capfd, monkeypatch):
    status = os.fstat(sys.stderr.fileno())
    monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
    with logging_to_stderr("info", []):
        log.debug("left out")
        log.info("ready")
        log.error("one\ntwo")
    assert capfd.readouterr().err == "<6>ready\n<3>one\n<3>two\n"


def test_a_redirected_stderr_is_not_taken_for_the_journal(capfd, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "1:1")
    with logging_to_stderr("info", []):
        log.info("ready")
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d info: ready\n", capfd.readouterr().err)


def test_a_secret_is_blanked_even_in_a_librarys_traceback(capfd):
    with logging_to_stderr("debug", ["hunter2!"]):
        logging.getLogger("library").error("refused %s", "hunter2!", exc_info=ValueError("bad login hunter2!"))
    logged = capfd.readouterr().err
    assert "hunter2" not in logged
    assert "ValueError: bad login ***" in logged


def test_logging_returns_while_stderr_is_blocked(monkeypatch):
    class Blocked(io.StringIO):
        def write(self, text):
            released.wait()
            return super().write(text)

    released = threading.Event()
    monkeypatch.setattr(sys, "stderr", stderr := Blocked())
    with logging_to_stderr("debug", []):
        for _ in range(3000):
            log.debug("a line")
        released.set()
    assert 0 < stderr.getvalue().count("a line") < 3000
