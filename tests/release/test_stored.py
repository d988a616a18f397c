"""Results that were pickled in each stored format open whole.

`python tests/release/test_stored.py` adds the file of a new format. Never rewrite that of a released one.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scorethin._stored import FORMAT

import scorethin as st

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


def results():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc"))
    data = data.assign(site=rng.choice(["east", "north", "west"], 300), t=rng.uniform(1, 3, 300))
    x, eta = data[list("abc")], data["a"] - data["b"] / 2 + (data["site"] == "west")
    y = eta + rng.normal(size=300)
    data = data.assign(
        y=y, count=rng.poisson(data["t"] * np.exp(eta / 2)), answer=np.where(y > 0, "yes", "no")
    )
    terms = "scale(a) + poly(b, 2) + bs(c, df=4) + site + a:site"
    return {
        "array": st.fit(x, y, lam="cv", seed=1),
        "groups": st.fit_formula(
            f"count ~ {terms}", data, family="poisson", exposure="t", groups="terms", seed=1
        ),
        "conditional": st.fit_formula(
            f"answer ~ {terms}",
            data,
            family="binomial",
            keep=["bs(c, df=4)"],
            inference="conditional",
            seed=1,
        ),
        "mle": st.fit(x, y, inference="selective_mle", clusters=np.arange(300) // 15, seed=1),
        "cox": st.fit(
            x, np.column_stack([rng.exponential(np.exp(-eta)), rng.random(300) < 0.8]), family="cox", seed=1
        ),
    }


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


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_results_of_each_format_give_the_answers_they_gave(version):
    stored = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    assert len(stored) >= 5
    for result, expected in stored.values():
        found = answers(result)
        assert found["attributes"] == expected["attributes"]
        np.testing.assert_allclose(found["numbers"], expected["numbers"], rtol=1e-7, atol=1e-12)
        assert result.selected[0] in result.summary()


if __name__ == "__main__":
    with (FOLDER / f"format{FORMAT}.pickle").open("xb") as file:
        pickle.dump({name: (result, answers(result)) for name, result in results().items()}, file, protocol=5)
