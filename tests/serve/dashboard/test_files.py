import httpx
import pytest

from tests.support.serving import hub_showing, serving
from tests.support.snapshots import sample_snapshot


@pytest.fixture(scope="module")
def client():
    with serving(hub_showing(sample_snapshot())) as url, httpx.Client(base_url=url, trust_env=False) as client:
        yield client


def test_the_page_forbids_the_browser_any_other_host(client):
    assert "default-src 'self'" in client.get("/").headers["Content-Security-Policy"]


def test_modules_have_the_type_that_browsers_demand(client):
    assert client.get("/static/app.js").headers["Content-Type"].startswith("text/javascript")


@pytest.mark.parametrize("name", ["absent.js", "vendor", "%2e%2e/__init__.py"])
def test_nothing_but_the_dashboards_own_files_is_served(client, name):
    assert client.get(f"/static/{name}").status_code == 404
