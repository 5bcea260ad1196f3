import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.store.codec import decode, encode
from bmsd.store.errors import UnreadableError

FLOATS = st.floats() | st.none()
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.lists(FLOATS, min_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text("abc", max_size=2), inner, max_size=4),
    max_leaves=12,
)


@given(PLAIN)
def test_plain_data_comes_back_to_the_last_bit(value):
    assert json.dumps(decode(encode({"value": value}))) == json.dumps({"value": value})


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_matrix_for_each_cell_comes_back(symmetric):
    matrices = np.random.default_rng(1).normal(size=(5, 4, 4))
    data = {"covariance": (matrices + symmetric * matrices.swapaxes(1, 2)).tolist(), "none": [[], []]}
    assert decode(encode(data)) == data


def test_rounding_halves_the_size_and_keeps_six_digits():
    values = np.random.default_rng(2).lognormal(-8, 3, 5000)
    exact, rounded = (encode({"values": values.tolist()}, exact=each) for each in (True, False))
    assert len(rounded["arrays"]) < 0.5 * len(exact["arrays"])
    np.testing.assert_allclose(decode(rounded)["values"], values, rtol=5e-7)


def test_rounding_leaves_times_alone():
    times = [1_800_000_000.123456 + each for each in range(10)]
    assert decode(encode({"times": times}, exact=False))["times"] == times


@pytest.mark.parametrize(
    "damage", [{"document": '{"soc":0.6}'}, {"arrays": b"\0"}, {"arrays": "text"}, {"document": None}, {"encoding": 2}]
)
def test_a_changed_column_is_unreadable(damage):
    with pytest.raises(UnreadableError):
        decode(encode({"soc": 0.5}) | damage)
