"""Results of format 1, with formulas of many kinds of term, open whole."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
NEW = pd.DataFrame(
    {"a": [0.5, -1.0], "b": [2.0, 0.3], "c": [0.1, 0.9], "site": ["east", "west"], "t": [1, 3]}
)
ATTRIBUTES = (
    "selected",
    "candidates",
    "kept",
    "seed",
    "lam",
    "notes",
    "options",
    "n_obs",
    "formula",
    "event",
)


def answers(result):
    """What a user can get from a result, in built-in types."""
    frames = [result.table(0.8), result.naive_table(), result.group_tests(), result.cv]
    numbers = [frame.to_numpy(float) for frame in frames if frame is not None]
    numbers += [
        result.predict(NEW),
        result.wald_test(result.selected[:2]),
        result.contrast({result.selected[0]: 2}),
    ]
    return {
        "attributes": {name: getattr(result, name) for name in ATTRIBUTES},
        "numbers": np.concatenate([np.ravel(values) for values in numbers]).tolist(),
    }


def test_results_give_the_answers_they_gave():
    stored = pickle.loads((FOLDER / "format1.pickle").read_bytes())
    assert len(stored) >= 5
    for result, expected in stored.values():
        found = answers(result)
        assert found["attributes"] == expected["attributes"]
        np.testing.assert_allclose(found["numbers"], expected["numbers"], rtol=1e-7, atol=1e-12)
        assert result.selected[0] in result.summary()
