import pytest

from bmsd.base.errors import InputError
from bmsd.config import load_config

PACK = '[pack]\nname = "car"\ncell = "panasonic-18650pf"\nseries = 96\n'
CONTRACT = f"""{PACK}parallel = 6
[can]
interface = "socketcan"
channel = "can0"
bitrate = 500000
dbc = "pack.dbc"
stale_after_s = 5
[can.signals]
cell_voltage = "Cell_*"
temperature = "Temp_*"
current = "PackCurrent"
current_positive = "discharge"
[store]
url = "sqlite:///state.db"
[http]
port = 8080
[mqtt]
url = "mqtt://127.0.0.1:1883"
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)

    def load(text, **environment):
        (file := tmp_path / "car.toml").write_text(text)
        return load_config(file, environment)

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(CONTRACT)
    assert (config.can.dbc, config.store.sqlite_file) == (tmp_path / "pack.dbc", tmp_path / "state.db")


def test_the_default_store_is_beside_the_config_or_where_systemd_says(load, tmp_path, monkeypatch):
    assert load(PACK).store.sqlite_file == tmp_path / "state.db"
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    assert load(PACK).store.sqlite_file == tmp_path / "state" / "state.db"


def test_the_environment_overrides_the_file(load):
    config = load(
        CONTRACT,
        BMSD_HTTP__PORT="9000",
        BMSD_HTTP__HOST="",
        BMSD_PACK__NAME="007",
        BMSD_LIMITS__HORIZONS_S="[1, 5]",
        BMSD_CAN__SIGNALS__CURRENT_POSITIVE="charge",
    )
    assert (config.http.port, config.http.host, config.pack.name) == (9000, "127.0.0.1", "007")
    assert (config.limits.horizons_s, config.can.signals.current_positive) == ((1, 5), "charge")


@pytest.mark.parametrize(
    ("text", "environment", "words"),
    [
        (PACK + "paralel = 2", {}, "parallel"),
        (PACK + "[htpp]\nport = 1", {}, "http"),
        (PACK.replace("96", "0"), {}, "pack.series"),
        ("", {}, "pack"),
        (PACK, {"BMSD_HTTP__PORT": "eighty"}, "BMSD_HTTP__PORT"),
        (PACK, {"BMSD_HTTP__PROT": "80"}, "port"),
        (PACK, {"BMSD_PACK__NAME__FIRST": "a"}, "not a table"),
        (PACK + '[store]\nurl = "state.db"', {}, "sqlite:///"),
        (PACK + '[store]\npassword = "a"\npassword_file = "b"', {}, "keep one"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cure(load, text, environment, words):
    with pytest.raises(InputError, match=words):
        load(text, **environment)


@pytest.mark.parametrize(
    "url", ["mysql://me:hunter2@db/x", "postgresql://me:hunter2@x@db/x", "postgresql://me:[hunter2@db/x"]
)
def test_a_refused_url_is_not_repeated(load, url):
    with pytest.raises(InputError, match=r"store\.url") as refusal:
        load(f'{PACK}[store]\nurl = "{url}"')
    assert "hunter2" not in str(refusal.value)


def test_secrets_are_found_in_urls_files_and_the_environment(load, tmp_path):
    (tmp_path / "token").write_text("from-a-file\n")
    config = load(
        PACK + '[http]\ntoken_file = "token"\n[store]\nurl = "postgresql://me:in%20a-url@db/x"',
        BMSD_MQTT__URL="mqtt://me@broker",
        BMSD_MQTT__PASSWORD="from-a-variable",
    )
    assert set(config.secrets()) == {"from-a-file", "in%20a-url", "in a-url", "from-a-variable"}
    assert "from-a-variable" not in repr(config)


def test_ratings_are_of_one_cell_of_the_stated_size(load):
    model = load(PACK + "parallel = 3\ncapacity_ah = 10\n[ratings]\ndischarge_current_a = 20").model()
    assert (model.capacity_ah, model.ratings.discharge_current_a) == pytest.approx((30, 60))


def test_a_rating_that_contradicts_the_cells_own_is_refused(load):
    with pytest.raises(InputError, match="must be below voltage_max_v"):
        load(PACK + "[ratings]\nvoltage_min_v = 5").model()


@pytest.mark.parametrize("rating", ["voltage_max_v = 403", "voltage_max_v = 8.4", "voltage_min_v = 0.25"])
def test_a_voltage_rating_that_cannot_be_one_cells_is_refused(load, rating):
    with pytest.raises(InputError, match="Ratings are for one cell"):
        load(f"{PACK}[ratings]\n{rating}").model()
