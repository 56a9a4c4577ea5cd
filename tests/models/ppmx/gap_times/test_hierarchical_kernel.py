"""Gap times under `similarity="model"`, complete or not, against their joint density."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax

from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.gap_times.sampler import censoring, hierarchical
from jaxclust.models.ppmx.gap_times.sampler.state import State
from jaxclust.models.ppmx.gap_times.study import settings
from jaxclust.models.ppmx.sampler import partition
from jaxclust.numerics import fusion, newton
from jaxclust.numerics.metropolis import select
from tests import geweke
from tests.models.ppmx import learned_reference as learned
from tests.models.ppmx.gap_times.test_kernel import (
    COMPLETE,
    LOG_COMPLETE,
    LOG_WAITED,
    NUMBER,
    ROW,
    SUBJECT,
    W,
)

pytestmark = pytest.mark.usefixtures("x64")

BATCH = 4000
WHOLE = learned.FRAME.fillna({"a": 0.4, "region": "south"})


@functools.cache
def make_model(missing=True):
    gaps = pd.DataFrame({"id": SUBJECT, "number": NUMBER, "w": W[:, 0]})
    gaps = gaps.assign(gap=np.exp(np.append(LOG_COMPLETE, LOG_WAITED)), event=gaps.index < COMPLETE)
    frame = gaps.join(learned.FRAME if missing else WHOLE, on="id").sort_values(["id", "number"])
    columns = {"subject": "id", "gap": "gap", "event": "event", "time_varying": ["w"]}
    return GapTimes.from_frame(
        frame, **columns, covariates=["a", "region"], distinct_gaps=2, **learned.OPTIONS
    )


def means_and_sds(model, state):
    alpha, psi, sigma2 = (
        np.take_along_axis(values, state.labels[:, SUBJECT], axis=1)
        for values in (state.alpha, state.psi, state.sigma2)
    )
    x = model.data.x if state.imputed is None else model.data.x + state.imputed
    fixed = np.sum(x * state.beta[:, None], axis=2)[:, SUBJECT]
    return alpha + fixed + state.beta_gap[:, ROW, 0] * W[:, 0] + psi * state.eta, np.sqrt(sigma2)


@functools.cache
def joint_draws(missing=True, count=2 * BATCH):
    rng, model, tries = np.random.default_rng(geweke.SEED), make_model(missing), 5 * count
    fields, priors = (
        learned.draw_shared(rng, model, tries, learned.log_similarities(model)),
        model.priors,
    )
    sigma2, theta = learned.draw_clusters(rng, fields["hierarchy"])
    alpha, psi = np.moveaxis(priors.location.centre + theta, 2, 0)
    xi2 = priors.xi2.scale / rng.gamma(priors.xi2.shape, size=(tries, 1))
    state = State(
        **fields,
        alpha=alpha,
        psi=psi,
        sigma2=sigma2,
        beta=rng.normal(*priors.beta, (tries, 3)),
        beta_gap=rng.normal(0, np.sqrt(xi2)[:, None], (tries, 2, 1)),
        xi2=xi2,
        eta=np.abs(rng.normal(size=(tries, len(SUBJECT)))),
        log_censored=None,
        imputed=learned.draw_offsets(rng, model.data.missing, tries) if missing else None,
    )
    complete, censored = np.split(rng.normal(*means_and_sds(model, state)), [COMPLETE], 1)
    kept = np.flatnonzero(np.all(censored > LOG_WAITED, axis=1))[:count]
    assert len(kept) == count
    return geweke.take((state._replace(log_censored=censored), complete), kept)


def statistics(state, complete):
    model = make_model(missing := state.imputed is not None)
    theta = np.stack([state.alpha, state.psi], axis=2) - model.priors.location.centre
    means, sds = means_and_sds(model, state)
    errors = (np.hstack([complete, state.log_censored]) - means) / sds
    return learned.shared_statistics(state, theta) | {
        "shared scale": np.log(state.hierarchy.scale),
        "sigma": np.log(sds),
        "beta": state.beta,
        "xi2": np.log(state.xi2),
        **({"imputed": state.imputed[:, np.isnan(model.study.x)]} if missing else {}),
        "beta_gap": state.beta_gap,
        "errors": np.arcsinh(errors),
        "squared errors": np.log(np.sum(errors**2, axis=1)),
    }


@geweke.by_platform
def sweep_each(model, keys, states, complete, faulty):
    update = hierarchical.update_imputed

    def blind_to_the_gaps(key, model, state):
        beta = select(faulty, 0 * state.beta, state.beta)
        return update(key, model, state._replace(beta=beta))._replace(beta=state.beta)

    def sweep(inputs):
        data = model.data._replace(log_complete=inputs[2])
        return GapTimes.assemble(data, model.priors, model.options, None).transition(*inputs[:2])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hierarchical, "update_imputed", blind_to_the_gaps)
        patch.setattr(partition, "_MOST_ROUNDS", 2)
        return lax.map(sweep, (keys, states, complete))


@pytest.mark.parametrize(
    ("faulty", "platform"), [(False, "cpu"), (True, "cpu"), (False, "accelerator")]
)
def test_sweeps_keep_the_joint_distribution_unless_a_fault_is_planted(faulty, platform):
    def step(keys, states, complete, _):
        states = jax.tree.map(np.asarray, states)
        return sweep_each[platform](make_model(), keys, states, complete, np.bool_(faulty))

    start, complete = joint_draws()
    end, info = geweke.advance(step, start, complete, sweeps=2, batch=BATCH)
    before, after = statistics(start, complete), statistics(end, complete)
    assert bool(geweke.drifts(before, after)) == faulty
    assert not geweke.stuck(before, after, share=0.02)
    assert (info.failed_block == -1).all()


@fusion.jit
def sweep_padded(model, keys, states, complete, faulty):
    """Sweeps with the step for heavy censoring, whose proposal ratio the fault drops."""
    log_proposals = newton.log_proposals

    def sweep(inputs):
        data = model.data._replace(log_complete=inputs[2])
        return GapTimes.assemble(data, model.priors, model.options, None).transition(*inputs[:2])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton, "log_proposals", lambda *given: ~faulty * log_proposals(*given))
        patch.setattr(censoring, "_HEAVY", 0)
        patch.setattr(partition, "_MOST_ROUNDS", 1)
        return lax.map(sweep, (keys, states, complete))


@pytest.mark.parametrize("faulty", [False, True])
def test_on_complete_data_padded_sweeps_keep_the_joint_distribution_of_the_unpadded(
    faulty, monkeypatch
):
    monkeypatch.setattr(settings, "_padded_count", lambda count: count + 2)
    model, (start, complete) = make_model(False).padded(9), joint_draws(False)
    real = model.data.real
    counted = {"labels": model.mask, "log_predictive": model.mask, "eta": real}
    counted["log_censored"] = real[COMPLETE + 2 :]

    def padded(values, mask):
        rows = np.ones((len(values), len(mask)), values.dtype)
        rows[:, mask] = values
        return rows

    def step(keys, states, complete, _):
        more = {name: padded(getattr(states, name), mask) for name, mask in counted.items()}
        states = jax.tree.map(np.asarray, states._replace(**more))
        complete = padded(complete, real[: COMPLETE + 2])
        end, info = jax.device_get(sweep_padded(model, keys, states, complete, np.bool_(faulty)))
        assert not np.any(end.log_predictive[:, ~model.mask])
        return end._replace(**{n: getattr(end, n)[:, mask] for n, mask in counted.items()}), info

    end, info = geweke.advance(step, start, complete, sweeps=3, batch=BATCH)
    before, after = statistics(start, complete), statistics(end, complete)
    assert bool(geweke.drifts(before, after)) == faulty
    assert not geweke.stuck(before, after, share=0.02)
    assert (info.failed_block == -1).all()
