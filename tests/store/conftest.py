import uuid

import pytest

from bmsd.store import HistorySettings, StoreSettings
from bmsd.store.database import Database
from bmsd.store.keeper import Keeper
from tests.support.services import DEADLINE_S, Postgres


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture
def file(tmp_path):
    return tmp_path / "state.db"


@pytest.fixture
def sqlite(file):
    return StoreSettings(url=f"sqlite:///{file}")


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def settings(request):
    """An empty store of each kind."""
    if request.param == "sqlite":
        return request.getfixturevalue("sqlite")
    return StoreSettings(url=request.getfixturevalue("postgres_url"))


@pytest.fixture
def postgres_url(postgres):
    import psycopg

    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(postgres.url.replace("+psycopg", ""), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return postgres.url.removesuffix("postgres") + name


@pytest.fixture
def open_database():
    opened = []

    def open_database(settings, pack="car", **retention):
        opened.append(database := Database(settings, pack, HistorySettings(**retention)))
        database.open()
        return database

    yield open_database
    for database in opened:
        database.close()


@pytest.fixture
def start_keeper():
    started = []

    def start_keeper(settings, pack="car", **history):
        started.append(keeper := Keeper(settings, HistorySettings(**history), pack))
        keeper.start()
        keeper.wait_for_first_try(DEADLINE_S)
        return keeper

    yield start_keeper
    for keeper in started:
        keeper.close(DEADLINE_S)
