"""Runs glmstar and lassoinf through their documented functions, in their own environment.

conditional_peers.py starts it with two file names: the pickled data sets, and where the answers go.
"""

import pickle
import sys
import time
from pathlib import Path

import glmnet
import lassoinf
import numpy as np
import statsmodels.api as sm
from glmnet import inference

FAMILIES = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial}


def analyse(x, y, family, lam, level, seed):
    """Their randomised lasso with noise as large as the score's, which is gamma = 1."""
    ones = sm.add_constant(x)
    pilot = sm.GLM(y, ones, FAMILIES[family]()).fit()
    rng = np.random.default_rng([seed, 1])
    noise = inference.score_perturbation(
        x, ones @ pilot.params, family, 1.0, dispersion=pilot.scale, method="gaussian", rng=rng
    )
    lasso = glmnet.GLMNet(family=FAMILIES[family](), lambda_values=np.array([lam]), linear_term=noise)
    lasso.fit(x, y)
    problem = inference.glmstar_inference_problem(lasso, x, y, scalar_noise=1.0)
    table = lassoinf.LassoInference(**problem.lasso_args(), level=level).summary_
    slopes = table[table.index > 0]
    return (slopes.index - 1).tolist(), slopes[["lower_conf", "upper_conf"]].to_numpy().tolist()


def main() -> None:
    answers = []
    for x, y, *settings in pickle.loads(Path(sys.argv[1]).read_bytes()):
        start = time.process_time()
        answers.append((*analyse(np.array(x), np.array(y), *settings), time.process_time() - start))
    Path(sys.argv[2]).write_bytes(pickle.dumps(answers))


if __name__ == "__main__":
    main()
