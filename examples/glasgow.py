"""Do boys smoke less than girls, once friendships are allowed for?

    python examples/glasgow.py FOLDER [--figure glasgow.png]

FOLDER holds glasgow_nodes.csv and glasgow_edges.csv, the first wave of the Teenage Friends and Lifestyle
Study (Lynn Michell and Patrick West; processed by Alex Hayes), as distributed in the repository
rflperry/m_estimation_SI.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import scorethin as st

RANK = 25
LIMITS = ["estimate", "conf_low", "conf_high"]


class Pupils(NamedTuple):
    traits: pd.DataFrame  # Sex, age and church attendance.
    network: pd.DataFrame  # Singular vectors of the friendships: whom a pupil names, and who names them.
    smokes: pd.Series
    friends: np.ndarray

    @property
    def columns(self):
        return self.traits.join(self.network)


def read_pupils(folder):
    nodes = pd.read_csv(Path(folder) / "glasgow_nodes.csv")
    edges = pd.read_csv(Path(folder) / "glasgow_edges.csv")
    friends = np.zeros((len(nodes), len(nodes)))
    friends[edges["from"] - 1, edges["to"] - 1] = 1
    np.fill_diagonal(friends, 0)
    left, _, right = np.linalg.svd(friends)
    vectors = np.hstack([left[:, :RANK], right[:RANK].T])
    # The signs are arbitrary, and differ between linear algebra libraries.
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(2 * RANK)])
    network = pd.DataFrame(vectors, columns=[f"{side}{k + 1}" for side in ("out", "in") for k in range(RANK)])
    church = pd.get_dummies(nodes["leisure_church"], prefix="church").drop(columns="church_Never")
    traits = (
        pd.DataFrame({"male": nodes["sex_fct"] == "Male", "age": nodes["age"]}).join(church).astype(float)
    )
    known = nodes["age"].notna().to_numpy()
    smokes = (nodes["tobacco_fct"] != "Never").astype(float)
    return Pupils(traits[known], network[known], smokes[known], friends[np.ix_(known, known)])


def without_network(pupils):
    """The textbook logistic regression: nothing is selected, so no noise is needed."""
    # The only pupil who goes to church on most days is fitted exactly by a coefficient that runs off to
    # infinity. In that limit the pupil has no say in the other coefficients.
    others = pupils.traits["church_Most days"] == 0
    traits, smokes = pupils.traits[others].drop(columns="church_Most days"), pupils.smokes[others]
    found = st.lasso(traits, smokes, family="binomial", lam=0)
    design = np.column_stack([traits, np.ones(len(traits))])
    chance = 1 / (1 + np.exp(-design @ [*found.coef, found.intercept]))
    error = np.sqrt(np.linalg.inv((design.T * chance * (1 - chance)) @ design)[0, 0])
    return pd.Series(np.exp(found.coef[0] + np.array([0, -1.959964, 1.959964]) * error), LIMITS)


def with_network(pupils, seed):
    """The paper's analysis: the traits stay, beside the singular vectors that predict smoking."""
    return st.fit(pupils.columns, pupils.smokes, family="binomial", keep=list(pupils.traits), seed=seed)


def with_confounders(pupils):
    """Double selection also adjusts for the singular vectors that predict sex."""
    others = list(pupils.traits.drop(columns="male"))
    return st.effects(pupils.columns, pupils.smokes, family="binomial", treatment="male", keep=others)


def over_seeds(pupils, count=100):
    """Shows how much the answer owes to the noise. An analysis reports one seed, fixed in advance."""
    fits = (with_network(pupils, seed) for seed in range(count))
    return pd.DataFrame([fit.table(exponentiate=True).loc["male", LIMITS] for fit in fits])


def lay_out(friends):
    """Positions whose distances follow the number of friendships between two pupils."""
    from scipy.sparse.csgraph import shortest_path

    steps = shortest_path(friends, directed=False, unweighted=True)
    steps[np.isinf(steps)] = 0.7 * steps[np.isfinite(steps)].max()
    weights, places = (
        1 / np.where(steps > 0, steps, np.inf) ** 2,
        np.linalg.svd(steps - steps.mean(0))[0][:, :2],
    )
    for _ in range(300):
        gaps = places[:, None] - places
        wanted = places + steps[..., None] * gaps / (np.linalg.norm(gaps, axis=2, keepdims=True) + 1e-9)
        places = np.einsum("ij,ijk->ik", weights, wanted) / weights.sum(axis=1, keepdims=True)
    return places


def draw(pupils, seed, path):
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 3.7), layout="constrained")
    by_sex, by_smoking, halves = figure.subplots(1, 3)
    places = lay_out(pupils.friends)
    sexes = [("girl", "#009e73", pupils.traits["male"] == 0), ("boy", "#cc79a7", pupils.traits["male"] == 1)]
    habits = [("never smokes", "#0072b2", pupils.smokes == 0), ("smokes", "#e69f00", pupils.smokes == 1)]
    for panel, kinds in ((by_sex, sexes), (by_smoking, habits)):
        panel.add_collection(LineCollection(places[np.argwhere(pupils.friends)], colors="#cccccc", lw=0.6))
        for label, colour, chosen in kinds:
            panel.scatter(*places[chosen].T, s=18, color=colour, label=label, zorder=2)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
        panel.set_axis_off()
    thinned = st.thin(pupils.columns, pupils.smokes, family="binomial", seed=seed)
    for _, colour, chosen in habits:
        halves.scatter(thinned.selection[chosen], thinned.inference[chosen], s=12, color=colour)
    halves.set(xlabel="y + noise, for selection", ylabel="y - noise, for inference")
    halves.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", type=Path, help="draw the network and the noisy outcomes here")
    given = parser.parse_args()
    try:
        pupils = read_pupils(given.folder)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing")
    result, repeated = with_network(pupils, given.seed), over_seeds(pupils)
    adjusted = with_confounders(pupils)
    print(result.summary(exponentiate=True), adjusted.summary(exponentiate=True), sep="\n\n")
    print("\nOdds ratio of smoking for boys, with its 95% interval")
    for label, (estimate, low, high) in {
        "without the network": without_network(pupils),
        f"in the selected model, seed {given.seed}": result.table(exponentiate=True).loc["male", LIMITS],
        f"in the selected model, medians of {len(repeated)} seeds": repeated.median(),
        "by effects, which needs no seed": adjusted.table(exponentiate=True).loc["male", LIMITS],
    }.items():
        print(f"  {label}: {estimate:.2f} ({low:.2f}, {high:.2f})")
    holds_one = (repeated["conf_low"] < 1) & (repeated["conf_high"] > 1)
    print(f"  {holds_one.sum()} of {len(repeated)} seeds give an interval that contains 1")
    if given.figure:
        draw(pupils, given.seed, given.figure)


if __name__ == "__main__":
    main()
