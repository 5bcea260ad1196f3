import re
import tomllib

from bmsd.config import Config, build_config
from tests.config.reference import MARK, PAGE, reference


def test_the_reference_is_what_the_schema_says():
    assert PAGE.read_text().partition(f"{MARK}\n")[2] == reference(), "run: python -m tests.config.reference"


def test_every_key_of_the_json_schema_has_a_row():
    schema = Config.model_json_schema()
    keys = {key for table in schema["$defs"].values() for key in table.get("properties", {})}
    page = PAGE.read_text()
    assert len(keys) > 80
    assert {key for key in keys if f"| `{key}` |" not in page and f".{key}]`" not in page} == set()


def test_the_example_on_the_page_loads(tmp_path):
    (example,) = re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)
    assert build_config(tomllib.loads(example), tmp_path, {}).rated_model().capacity_ah > 15
