"""Latent class regression: its kernel, and its fit beside a survey analyst's own estimates."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import optimize, special, stats

import jaxclust as jc
from jaxclust.cli import main
from jaxclust.inference.job import group_by_program
from jaxclust.models import membership
from jaxclust.models.rpc.classes import kernel
from jaxclust.models.rpc.sampler import conditionals, hmc
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.numerics import fusion
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import SEVEN
from tests.models.rpc.test_outcome import COVARIATES, draw_effects, draw_outcomes

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxclust.ConvergenceWarning", "ignore::jaxclust.DataWarning"
)

BATCH, N_COMPONENTS, CLASSES = 2000, 4, 3
ITEMS = [f"q{j}" for j in range(10)]
DESIGN = {"weights": "w", "strata": "stratum", "psu": "unit"}


def tiny(**options):
    return SEVEN.model(
        n_clusters=CLASSES,
        max_clusters=N_COMPONENTS,
        max_local_clusters=2,
        membership_covariates=np.linspace(-1, 2, 7),
        outcome=[3, 1, 4, np.nan, 5, 9, 2],
        covariates=COVARIATES[:, 0],
        **options,
    )


@pytest.fixture
def few_rows(monkeypatch):
    monkeypatch.setattr(membership, "require_rows", lambda *_: None)


def joint_draws(model, count):
    """States, answers and outcomes. The tuning comes from a fixed point, as after warm-up."""
    rng, design = np.random.default_rng(geweke.SEED), model.data.membership
    state = reference.draw_joint(rng, SEVEN, model, count)[0]
    tau2 = 1 / rng.gamma(2, size=count)
    contrasts = rng.normal(size=(count, N_COMPONENTS - 1, 2)) * [2, 1] * tau2[:, None, None] ** 0.5
    contrasts[:, CLASSES - 1 :] = rng.normal(size=(count, N_COMPONENTS - CLASSES, 2)) * [2, 1]
    logits = (membership.helmert(N_COMPONENTS) @ contrasts @ design.T)[:, :CLASSES]
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1).astype(np.int32)
    own = state.theta[np.arange(count)[:, None, None], np.arange(3), :, labels[..., None]]
    if (local := state.local) is not None:
        nu = special.expit(local.logit_nu)[:, SEVEN.groups, :, None]
        profiles = np.einsum("asjrh,ash->asjr", local.theta, np.exp(local.log_weights))
        own = nu * own + (1 - nu) * profiles[:, SEVEN.groups]
    answers = reference.choose(rng, own)
    effects = draw_effects(rng, model.data.outcome, N_COMPONENTS, count)
    items, flat = conditionals.membership_items(model.as_jax()), jnp.zeros((N_COMPONENTS, 7))
    joined = membership.Joined(lambda _: flat)
    if model.options.joint_hmc:
        joined = kernel._joined(
            model.as_jax(), state._replace(theta=jnp.ones((3, 4, N_COMPONENTS)))
        )
    start = jax.jit(lambda at: membership.start(at, items, joined))
    logit = jax.tree.map(lambda leaf: np.repeat(leaf[None], count, 0), start(flat[:, :2]))
    state = state._replace(
        labels=labels,
        log_weights=np.zeros((count, N_COMPONENTS)),
        effects=effects,
        membership=logit._replace(contrasts=contrasts, tau2=tau2),
    )
    y = draw_outcomes(rng, model.data.outcome, effects, labels)
    return state, np.where(SEVEN.given, answers, -1), y


def statistics(model, state, answers, y):
    logit, members = state.membership, reference.one_hot(state.labels, N_COMPONENTS)
    logits = (membership.helmert(N_COMPONENTS) @ logit.contrasts @ model.data.membership.T)[
        :, :CLASSES
    ]
    prior = np.einsum("aki,aik->ai", special.softmax(logits, axis=1), members[..., :CLASSES])
    levels = reference.one_hot(answers, SEVEN.valid.shape[1])
    means = np.take_along_axis(state.effects.levels, state.labels, 1)
    means = means + state.effects.coefficients @ model.data.outcome.design.T
    return {
        "contrasts": logit.contrasts[:, : CLASSES - 1],
        "tau2": np.log(logit.tau2),
        "own prior": prior,
        "total prior": prior.sum(axis=1),
        "fit": np.einsum("aijr,ajrk,aik->ai", levels, state.theta, members, optimize=True),
        "residuals": np.log(np.abs(y - means))[:, :3],
        "variance": np.log(state.effects.variance),
        "squared theta": np.sum(state.theta**2, axis=2),
    } | ({"nu": special.expit(state.local.logit_nu)} if state.local else {})


@fusion.jit
def sweep_each(model, keys, states, varying, dropped):
    def sweep(inputs):
        key, state, (answers, y) = inputs
        data = model.data._replace(answers=answers, outcome=model.data.outcome._replace(values=y))
        return model.assemble(data, model.priors, model.options, None).transition(key, state)

    def blind_labels(model, state, whole=conditionals.subject_scores):
        logit = state.membership
        logit = logit._replace(contrasts=(1 - dropped["covariates"]) * logit.contrasts)
        return whole(model, state._replace(membership=logit))

    def blind_logit(model, state, whole=kernel.log_densities):
        answers = whole(model, state._replace(effects=None))
        return jnp.where(dropped["outcome"] > 0, answers, whole(model, state))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conditionals, "subject_scores", blind_labels)
        patch.setattr(kernel, "log_densities", blind_logit)
        return lax.map(sweep, (keys, states, varying))


@pytest.mark.parametrize("fault", [None, "covariates", "outcome"])
def test_sweeps_keep_the_joint_distribution_unless_a_term_is_dropped(fault, few_rows, x64):
    model = tiny()
    start, answers, y = joint_draws(model, (1 if fault else 3) * BATCH)
    dropped = {name: np.float64(name == fault) for name in ("covariates", "outcome")}

    def step(keys, states, varying, _):
        return sweep_each(model, keys, jax.tree.map(np.asarray, states), varying, dropped)

    end, info = geweke.advance(step, start, (SEVEN.coded(answers), y), sweeps=2, batch=BATCH)
    before, after = (statistics(model, state, answers, y) for state in (start, end))
    assert bool(geweke.drifts(before, after)) == bool(fault), geweke.drifts(before, after)
    assert not geweke.stuck(before, after)
    assert (info.failed_block == -1).all() and end.labels.max() == CLASSES - 1


@fusion.jit
def move_each(model, keys, states, varying, dropped):
    def move(inputs):
        key, state, (answers, y) = inputs
        data = model.data._replace(answers=answers, outcome=model.data.outcome._replace(values=y))
        own, keys = model.assemble(data, model.priors, model.options, None), jax.random.split(key)
        state, rate = kernel.update_membership(keys[0], own, state)
        return conditionals.update_labels(keys[1], own, state), rate

    def without_jacobian(concentration, logs, whole=hmc.log_simplex_prior):
        return whole(concentration - dropped, logs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hmc, "log_simplex_prior", without_jacobian)
        return lax.map(move, (keys, states, varying))


# The conjugate draw of the profiles would hide a fault, so the HMC update runs without it.
@pytest.mark.parametrize("dropped", [0.0, 1.0], ids=["whole", "no Jacobian"])
def test_hmc_of_the_logit_and_the_profiles_keeps_the_joint_distribution(dropped, few_rows, x64):
    model = tiny(local=False, theta_concentration=1.5)
    start, answers, y = joint_draws(model, (1 if dropped else 3) * BATCH)

    def step(keys, states, varying, _):
        return move_each(model, keys, jax.tree.map(np.asarray, states), varying, np.array(dropped))

    end, _ = geweke.advance(step, start, (SEVEN.coded(answers), y), sweeps=2, batch=BATCH)
    before, after = (statistics(model, state, answers, y) for state in (start, end))
    assert bool(geweke.drifts(before, after)) == bool(dropped), geweke.drifts(before, after)
    assert np.mean(before["squared theta"] != after["squared theta"]) > 0.9
    assert not end.theta[:, ~SEVEN.valid].any()


@pytest.mark.parametrize("owner", ["item", "subject"])
def test_the_logits_target_is_log_joint_with_the_labels_summed_out(owner, few_rows, x64):
    model = tiny(local_clusters=owner).as_jax()
    states = joint_draws(tiny(), 2)[0]
    state = jax.tree.map(jnp.asarray, geweke.take(states, 0))
    other = state._replace(membership=jax.tree.map(jnp.asarray, geweke.take(states, 1).membership))

    @geweke.quick_jit
    def totals(state):
        def density(subject, label, local_label):
            own = jnp.zeros(7, int).at[subject].set(local_label) if owner == "subject" else None
            labels, local = (
                jnp.zeros(7, int).at[subject].set(label),
                state.local._replace(labels=own),
            )
            return model.log_joint(state._replace(labels=labels, local=local))

        cases = np.indices((7, CLASSES, 2)).reshape(3, -1)
        table = jax.vmap(density)(*cases).reshape(7, -1)
        # The density is a product over subjects, so their labels can be summed one at a time.
        summed = table[0, 0] + jnp.sum(jax.nn.logsumexp(table, axis=1) - table[0, 0])
        items, logit = conditionals.membership_items(model), state.membership
        terms = membership.log_likelihood(
            logit.contrasts, items, kernel.log_densities(model, state)
        )
        drawn = local_model(model.options).update_labels(jax.random.key(0), model, state)
        target = terms.sum() + membership.log_prior(logit, items.n_clusters)
        return summed - target, drawn.log_likelihood - terms

    (first, rest), (second, _) = totals(state), totals(other)
    assert first == pytest.approx(second)
    np.testing.assert_allclose(rest, 0, atol=1e-9)


@functools.cache
def survey():
    """Units differ in age and in their mix of classes, and older people are sampled more often."""
    rng, unit = np.random.default_rng(geweke.SEED), np.repeat(np.arange(60), 20)
    age = 50 + 8 * rng.normal(size=60)[unit] + 8 * rng.normal(size=1200)
    logits = -0.9 + 0.08 * (age - 50) + rng.normal(size=60)[unit]
    kind = (rng.logistic(size=1200) < logits).astype(int)
    answers = np.where(
        rng.random((1200, 10)) < 0.8, 2 * kind[:, None], rng.integers(0, 3, (1200, 10))
    )
    return pd.DataFrame(answers, columns=ITEMS).assign(
        kind=kind,
        age=age,
        stratum=unit // 3,
        unit=unit % 3,
        w=np.where(age > 55, 1.0, 2.0),
        y=(rng.normal(size=1200) < kind - 0.5).astype(int),
    )


def make(frame=None, **options):
    given = {"items": ITEMS, "n_clusters": 2, "membership_covariates": ["age"]}
    return jc.RPC.from_frame(survey() if frame is None else frame, **given | options)


RUN = {"chains": 1, "warmup": 200, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return jc.sample(make(outcome="y", **DESIGN), draws=800, **RUN)


def standard_errors(influence):
    """By linearisation, and widened to Student's interval as the adjustment is."""
    totals = pd.DataFrame(influence).groupby([survey()["stratum"], survey()["unit"]]).sum()
    return np.sqrt(3 * totals.groupby("stratum").var().sum()) * stats.t.ppf(0.975, 40) / 1.96


def test_log_odds_and_shares_have_the_designs_estimates_and_standard_errors(fit):
    frame, second = survey(), fit.partition().to_numpy()
    assert max(np.mean(second == frame["kind"]), np.mean(second != frame["kind"])) > 0.99
    x, w = np.column_stack([np.ones(1200), frame["age"]]), frame["w"].to_numpy()
    estimate = optimize.root(lambda b: w * (second - special.expit(x @ b)) @ x, [0, 0]).x
    p = special.expit(x @ estimate)
    bread = np.linalg.inv(x.T * (w * p * (1 - p)) @ x)
    errors, table = (
        standard_errors((w * (second - p))[:, None] * x @ bread),
        fit.membership_effects(),
    )
    assert (abs(table["mean"] - estimate).to_numpy() < 0.4 * errors).all()
    raw = fit.model.study.membership_scaling.log_odds(fit.results.draws[membership.RECORDED])
    own = raw.diff("cluster").std(("chain", "draw")).to_numpy()[0]
    # No direction is narrowed, so a small design effect in one of them may leave more.
    assert (table["sd"].to_numpy() > 0.9 * errors).all() and errors[1] > own[1]
    np.testing.assert_allclose(table["sd"], errors, rtol=0.2)
    share, row = np.average(second, weights=w), fit.summary("pi").iloc[1]
    assert row["mean"] == pytest.approx(share, abs=0.01)
    assert row["sd"] == pytest.approx(standard_errors(w * (second - share) / w.sum())[0], rel=0.15)


def test_new_subjects_are_predicted_from_their_covariates_too(fit):
    blank = pd.DataFrame(np.nan, range(3), ITEMS).assign(age=[30, 70, np.nan])
    ages = [30, 70, np.average(survey()["age"], weights=survey()["w"])]
    expected = special.expit(fit.membership_effects()["mean"].to_numpy() @ [[1, 1, 1], ages])
    np.testing.assert_allclose(fit.classify(blank)[1], expected, atol=0.015)
    terms = special.logsumexp(fit.draws["log_likelihood"][0] / fit.model.study.weights, axis=0)
    scores = fit.score(survey(), draws=800) / fit.model.study.weights
    np.testing.assert_allclose(scores, terms - np.log(800), atol=1e-4)
    with pytest.raises(jc.InputError, match="'age'"):
        fit.predict(blank.drop(columns="age"))


def test_a_declared_level_that_no_fitted_subject_had_is_taken_as_missing():
    diet = pd.Categorical.from_codes(survey()["kind"], ["meat", "fish", "vegan"])
    frame = survey().assign(diet=diet, other=diet[::-1])
    model = make(frame, membership_covariates=["diet"], outcome="y", covariates=["other"])
    study = type(model).from_saved(*model.to_saved()).study
    assert "unseen" not in model.as_first_read().to_saved()[1]["study"]
    new = frame.head(2).assign(diet=["vegan", "fish"], other=["meat", "vegan"])
    with pytest.warns(jc.DataWarning, match="'vegan'.* taken as a missing value") as caught:
        read = study.read_new(new)
    assert len(caught) == 2
    np.testing.assert_array_equal(read.membership.x, [[np.nan], [1]])
    np.testing.assert_array_equal(read.outcome.x, [[0], [np.nan]])
    assert study.read_new(frame.head(2).drop(columns="other"), outcome=False).outcome is None
    with pytest.raises(jc.InputError, match="'raw'"):
        study.read_new(new.assign(diet="raw"))


def test_a_covariate_acts_on_the_outcome_through_the_classes(fit):
    table, frame = fit.effects(), survey()
    intercept, slope = fit.membership_effects()["mean"]
    change = np.average(
        slope * stats.logistic.pdf(intercept + slope * frame["age"]), weights=frame["w"]
    )
    contrast = fit.outcome_contrasts().iloc[0]
    assert table.loc["age", "mean"] == pytest.approx(change * contrast["mean"], rel=0.05)
    np.testing.assert_allclose(table.loc["cluster[1]", ["mean", "lower", "upper"]], contrast)
    assert table.attrs["description"] == "differences in the probability of y = 1"


def test_a_fit_is_saved_reported_and_resumed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.membership_effects(), fit.membership_effects())
    assert type(loaded.model) is type(fit.model) is type(pickle.loads(pickle.dumps(fit.model)))
    page = loaded.report(tmp_path / "page.html").read_text("utf-8")
    assert "Dayton and Macready" in page and "Answer probabilities by cluster" in page
    path = tmp_path / "checkpoint.nc"
    jc.sample(fit.model, draws=5, checkpoint=path, **RUN)
    resumed = jc.sample(fit.model, draws=10, checkpoint=path, **RUN)
    np.testing.assert_array_equal(resumed.draws["pi"], fit.draws["pi"][:, :10])


def test_sizes_and_folds_share_a_program():
    models = make().variants([{"n_clusters": k} for k in (1, 2, 3)])
    parts = {k: model.subset(np.arange(900 + k)) for k, model in enumerate(models)}
    assert [model.n_slots for model in models] == [1, 2, 3]
    assert len(group_by_program(parts, 950)) == 1
    assert type(make(membership_covariates=[]).replace(n_clusters=None)) is jc.RPC


def test_the_command_line_chooses_the_number_of_classes(tmp_path):
    survey()[[*ITEMS, "age"]][:300].to_csv(tmp_path / "survey.csv", index=False)
    flags = "--classes 1-2 --criterion loo --membership-covariates age --chains 2 --warmup 100"
    out = tmp_path / "out"
    main(
        [
            "fit",
            "rpc",
            str(tmp_path / "survey.csv"),
            "--out",
            str(out),
            "--draws",
            "300",
            *flags.split(),
        ]
    )
    fit = jc.load(out / "fit.nc")
    assert list(fit.model.study.items) == ITEMS
    assert fit.membership_effects().index.tolist() == [(1, "intercept"), (1, "age")]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"n_clusters": None}, "Give n_clusters="),
        ({}, {"n_clusters": 0}, "n_clusters"),
        ({}, {"n_clusters": 200}, "more than 1,200 subjects can carry"),
        ({}, {"max_clusters": 1}, "max_clusters=1 contradicts"),
        ({}, {"concentration": 1}, "concentration .* contradicts"),
        ({}, {"split_merge": 1}, "split_merge .* contradicts"),
        ({"age": 40}, {}, "'age' is constant"),
        ({"age": np.nan}, {}, "'age' is always missing"),
        (
            {"days": lambda f: 365 * f["age"]},
            {"membership_covariates": ["age", "days"]},
            "collinear",
        ),
        ({}, {"membership_covariates": ["q1"]}, "membership covariate and as an item"),
        ({}, {"membership_covariates": ["y"], "outcome": "y"}, "and as the outcome"),
        ({}, {"membership_covariates": ["aeg"]}, "'aeg'"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(jc.InputError, match=message):
        make(survey().assign(**changes), **options)
