"""The first draws of each random stream. If NumPy changes one, recorded seeds give other results."""

import numpy as np
import pytest

import scorethin as st
from scorethin._base.streams import Stream, folds, generator, normals

FIRST_NORMALS = {
    "ROW_NOISE": [-1.1928722320801606, 0.5617776812426923, -1.032141957767422],
    "RESIDUAL_NOISE": [0.6993010610894487, -0.8222804307117805, 1.5112600111567402],
    "CLUSTER_NOISE": [1.224455483123929, 0.10097478403829462, -0.05063467465822444],
    "FOLDS": [-1.5934238935174432, -0.4625865163366833, -1.1165147177901111],
    "OUTCOME_SEEDS": [0.6131333825651305, -0.644362403181104, 0.0907616506697285],
    "SIMULTANEOUS": [-2.090608069882713, 0.9293688591112134, -0.24585180508464505],
    "JOINT_TESTS": [0.31517965526526615, 0.3493005673647433, 0.5236561601313448],
    "STABILITY": [0.7787134234706501, 1.0458717046535728, 1.7361979992028038],
    "CROSSED_NOISE": [0.3487483830631757, 0.11839065384864393, -0.7746338295467463],
    "COUNT_FOLDS": [-0.9750964668291081, 1.852289434392997, -0.6577556777698541],
    "COUNT_NOISE": [0.785087134780659, 0.2555609677045208, -0.9795738715048352],
}


@pytest.mark.parametrize("stream", Stream)
def test_the_first_draws(stream):
    np.testing.assert_allclose(normals(1, stream, 0, 3), FIRST_NORMALS[stream.name], rtol=1e-14)


def test_draws_that_are_made_from_the_streams():
    np.testing.assert_allclose(
        normals(1, Stream.ROW_NOISE, 32_767, 2), [0.5125502352530868, 1.1345255105758905], rtol=1e-14
    )
    assert folds(1, 0, 10, 5).tolist() == [0, 2, 1, 4, 3, 1, 0, 2, 3, 4]
    assert generator(1, Stream.OUTCOME_SEEDS).integers(2**48, size=2).tolist() == [
        228816083887796,
        260673887124801,
    ]
    np.testing.assert_allclose(
        generator(0, Stream.JOINT_TESTS).chisquare(7, 2), [3.9792112381217213, 2.36460681295685], rtol=1e-14
    )


def test_the_draws_are_numpys_in_the_tails_too_and_on_any_threads():
    block, skipped = 32_768, 5
    expected = np.concatenate([generator(3, Stream.FOLDS, k).standard_normal(block) for k in range(1, 61)])
    assert (np.abs(expected) > 3.66).sum() > 300  # Those come by a method of their own.
    alone, shared = (normals(3, Stream.FOLDS, block + skipped, 60 * block - skipped, k) for k in (1, 2))
    np.testing.assert_allclose(alone, expected[skipped:], rtol=1e-13)
    np.testing.assert_array_equal(alone, shared)


def test_a_result_records_the_version_of_numpy():
    x = np.random.default_rng(0).normal(size=(30, 2))
    result = st.fit(x[:, :1], x[:, 1], seed=1)
    assert result.numpy_version == np.__version__
    assert f"NumPy {np.__version__}" in result.to_html()
