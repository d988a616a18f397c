"""What a release computed and stored, every later commit computes and opens."""

import json
import pickle

import numpy as np
import pytest
from calls import CALLS, FOLDER, TABLES, answers, table_of
from scorethin._stored import FORMAT

RECORDED = json.loads(TABLES.read_text())
STORED = {
    f"{name}, format {version}": entry
    for version in range(1, FORMAT + 1)
    for name, entry in pickle.loads((FOLDER / f"objects{version}.pickle").read_bytes()).items()
}


@pytest.mark.parametrize("name", CALLS)
def test_a_recorded_seed_gives_the_same_columns_and_estimates(name):
    found, recorded = table_of(CALLS[name]()), RECORDED[name]
    assert list(found) == list(recorded)
    (estimates, errors), (old_estimates, old_errors) = (np.array([*t.values()]).T for t in (found, recorded))
    assert np.abs((estimates - old_estimates) / old_errors).max() <= 0.01
    np.testing.assert_allclose(errors, old_errors, rtol=0.01)


def assert_answers(stored, expected):
    found = answers(stored)
    for name, value in expected.items():
        if name == "params":  # Later releases may add parameters.
            assert found[name].items() >= value.items()
        elif isinstance(value, list) and value and isinstance(value[0], float):
            np.testing.assert_allclose(found[name], value, rtol=1e-7, atol=1e-12, err_msg=name)
        else:
            np.testing.assert_equal(found[name], value, err_msg=name)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_object_opens_whole_and_can_be_stored_again(name):
    pickled, expected = STORED[name]
    stored = pickle.loads(pickled)
    assert_answers(stored, expected)
    assert_answers(pickle.loads(pickle.dumps(stored)), expected)
    assert repr(stored)
