"""The simulated gaps follow the parameters that come with them."""

import numpy as np
from scipy import stats

from jaxclust.models.ppmx.gap_times.simulate import simulate


def test_gaps_follow_the_truth_under_censoring():
    truth = simulate(seed=int(np.random.default_rng().integers(2**31)))
    frame = truth.frame
    labels, number = truth.labels[frame["id"]], frame.groupby("id").cumcount()
    location = truth.alpha[labels] + frame[["age", "bmi", "female", "smoker"]] @ truth.beta
    location += frame["dose"] * truth.beta_gap[number, 0]
    psi, sd = truth.psi[labels], np.sqrt(truth.sigma2[labels])
    lasting = stats.skewnorm.sf(np.log(frame["gap"]), psi / sd, location, np.hypot(psi, sd))
    # Events less the cumulative hazard are a martingale, whose variance is the number of events.
    sums = frame[["event"]].assign(hazard=-np.log(lasting)).groupby(labels).sum()
    assert (abs(sums["event"] - sums["hazard"]) < 5.5 * np.sqrt(sums["event"])).all()
    assert 3.3 < len(frame) / 2912 < 4.5


def test_only_a_full_history_ends_at_an_event():
    events = simulate(n_subjects=500, max_gaps=3).frame.groupby("id")["event"]
    assert events.size().max() == 3
    assert ((events.last() == 1) == (events.sum() == 3)).all()
    assert (events.size() - events.sum() <= 1).all()
