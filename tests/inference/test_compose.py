import itertools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxclust as jc
from tests.inference.mixture import Mixture, two_groups
from tests.test_docs import ROOT, examples

KEY = jax.random.key(0)


def assert_finds_the_groups(model, means):
    """The labels are certain, so each mean's posterior is normal, with a spread of 0.16 or 0.22."""
    exact = [part.sum() / (len(part) + 0.01) for part in np.split(model.data, [40])]
    means = np.reshape(means, (-1, 2))
    np.testing.assert_allclose(means.mean(axis=0), exact, atol=0.1)
    np.testing.assert_allclose(means.std(axis=0), np.array([40, 20]) ** -0.5, rtol=0.3)


def assert_tuned_then_fixed(step_sizes):
    assert np.all(np.abs(step_sizes - 2.4 / 2**0.5) > 1e-5)
    assert np.all(step_sizes == step_sizes[..., :1])


def test_sample_under_jit_and_vmap():
    model = two_groups()
    models = [model, Mixture(model.data + 3)]

    def run(model):
        return jc.compose.sample(KEY, model, warmup=200, draws=300, chains=2)

    samples = jc.jit(jax.vmap(run))(jc.compose.stack(models))
    assert samples.draws["labels"].shape == (2, 2, 300, 60)
    assert samples.acceptance["means"].shape == (2, 2, 300)
    assert np.all(samples.failed_block == -1)
    assert_tuned_then_fixed(samples.draws["step_size"])
    np.testing.assert_array_equal(samples.state.means, samples.draws["means"][:, :, -1])
    for model, means in zip(models, samples.draws["means"], strict=True):
        assert_finds_the_groups(model, means)
        assert np.any(means[0] != means[1])


def test_thinning_and_failure():
    def run(thin, **options):
        return jc.compose.sample(KEY, two_groups(**options), warmup=5, draws=8, thin=thin)

    np.testing.assert_array_equal(run(2).draws["means"][:4], run(1).draws["means"][1::2])
    assert run(1, breaks_at=2).failed_block == Mixture.blocks.index("means")


def test_relabel_finds_the_best_permutation():
    rng = np.random.default_rng(0)
    reference, labels = rng.integers(3, size=30), rng.integers(4, size=(2, 10, 30), dtype=np.int8)
    renamed, order = jax.jit(jc.compose.relabel, static_argnums=2)(labels, reference, 4)
    agreements = [
        (np.array(names)[labels] == reference).sum(axis=-1)
        for names in itertools.permutations(range(4))
    ]
    np.testing.assert_array_equal((renamed == reference).sum(axis=-1), np.max(agreements, axis=0))
    np.testing.assert_array_equal(np.take_along_axis(order, renamed, axis=-1), labels)
    assert renamed.dtype == labels.dtype


def survey(**options):
    return jc.RPC([[1, 1], [1, 1], [1, 2], [2, 2], [2, 2]], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.compose.stack([]), "at least one"),
        (lambda: jc.compose.stack([two_groups(), 3]), "not int"),
        (lambda: jc.compose.stack([two_groups(), survey()]), "differ in kind"),
        (lambda: jc.compose.stack([two_groups(), Mixture([1, 2])]), r"data \(\(60,\) and \(2,\)"),
        (
            lambda: jc.compose.stack([survey(max_clusters=n) for n in (2, 2, 3)]),
            r"0 and 2 .* option n_components \(2 and 3\)",
        ),
        (lambda: jc.compose.sample(KEY, two_groups(), warmup=1, draws=0), "draws must"),
        (lambda: jc.compose.sample(two_groups(), KEY, warmup=1, draws=1), "needs a model"),
        (lambda: jc.compose.relabel([0, 1], [0, 1, 1], 2), "shaped"),
        (lambda: jc.compose.numpyro_site(two_groups()), "function of a key"),
        (lambda: two_groups().algorithm().init({"mean": 0}, KEY), "some of its fields"),
        (lambda: two_groups().algorithm().init({"means": 0}, KEY), r"means must have the shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


def test_stack_keeps_double_precision():
    model = two_groups()
    np.testing.assert_array_equal(jc.compose.stack([model, model]).data[1], model.data)


@pytest.mark.versions
def test_import_starts_nothing():
    script = (
        "import sys, jax, jaxclust\n"
        "assert jaxclust.compose.sample\n"
        "assert not {'numpyro', 'blackjax', 'optax'} & set(sys.modules)\n"
        # JAX refuses this once a backend has started.
        "jax.config.update('jax_num_cpu_devices', 3)\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


@pytest.mark.versions
def test_blackjax_runs_the_algorithm():
    from blackjax.util import run_inference_algorithm

    model = two_groups()
    algorithm = model.algorithm()
    start = jax.jit(algorithm.init)(KEY)
    _, (states, _) = run_inference_algorithm(KEY, algorithm, 600, initial_state=start)
    assert_finds_the_groups(model, states.means[100:])

    # The default start has the groups the other way round.
    position = {"means": [5, -5]}
    _, (states, _) = run_inference_algorithm(KEY, algorithm, 600, initial_position=position)
    assert_finds_the_groups(model, states.means[100:, ::-1])
    jax.tree.map(np.testing.assert_array_equal, algorithm.init(start, jax.random.key(1)), start)


@pytest.mark.versions
@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_numpyro_runs_the_kernel(method, capsys):
    from numpyro.infer import MCMC

    model = two_groups()
    kernel, options = jc.compose.numpyro_kernel(model), {"num_warmup": 200, "num_samples": 300}
    mcmc = MCMC(kernel, num_chains=2, chain_method=method, progress_bar=False, **options)
    mcmc.run(KEY, extra_fields=["acceptance", "failed_block"])
    samples, extra = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields()
    assert samples["labels"].shape == (2, 300, 60)
    assert np.any(samples["means"][0] != samples["means"][1])
    assert_finds_the_groups(model, samples["means"])
    assert_tuned_then_fixed(samples["step_size"])
    assert 0.1 < extra["acceptance"]["means"].mean() < 0.6
    assert np.all(extra["failed_block"] == -1)
    mcmc.print_summary()
    printed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line][1:]
    assert printed == ["means[0]", "means[1]", "step_size"]
    np.testing.assert_array_equal(mcmc.last_state.z.means, samples["means"][:, -1])


@pytest.mark.versions
def test_numpyro_goes_on_from_its_last_state_and_takes_fields_of_it():
    from numpyro.infer import MCMC

    kernel = jc.compose.numpyro_kernel(two_groups())
    mcmc = MCMC(kernel, num_warmup=2, num_samples=3, progress_bar=False)
    mcmc.run(KEY)
    start = pickle.loads(pickle.dumps(mcmc.last_state.z))
    mcmc.run(KEY, init_params=start, extra_fields=["~z.labels", "z.means"])
    assert "labels" not in mcmc.get_samples()
    np.testing.assert_array_equal(mcmc.get_extra_fields()["z.means"], mcmc.get_samples()["means"])


@pytest.mark.versions
def test_the_documented_changing_response_gives_least_squares_for_one_cluster(capsys):
    from numpyro.infer import MCMC

    namespace, page = {}, examples(ROOT / "docs/composition.md")
    exec(next(e for e in page if "def residual_kernel" in e.source).compile(), namespace)
    x, other, noise = np.random.default_rng(0).normal(size=(3, 200))
    # Since w follows x, a sweep that saw the whole response would take the shift for a slope.
    w = 0.6 * x + other
    frame = pd.DataFrame({"x": x, "y": 5 + x + 2 * w + noise})
    model = jc.PPMx.from_frame(frame, response="y", covariates=["x"], max_clusters=1, split_merge=0)
    kernel = namespace["residual_kernel"](model, w)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, extra_fields=["~z.clusters"])

    design = np.column_stack([w, x, np.ones(200)])
    estimate, squares, *_ = np.linalg.lstsq(design, frame["y"])
    error = np.sqrt(squares[0] / 197 * np.linalg.inv(design.T @ design)[0, 0])
    shift = mcmc.get_samples()["shift"]
    assert abs(shift.mean() - estimate[0]) < 0.5 * error and abs(shift.std() / error - 1) < 0.2
    mcmc.print_summary()
    assert len(capsys.readouterr().out.splitlines()) < 8


def exact_means(answers, outcome, *, feedback):
    """Each subject's posterior mean outcome, by enumerating the labels of two clusters."""
    log_weights, means = [], []
    for labels in itertools.product(range(2), repeat=len(outcome)):
        members = np.eye(2)[list(labels)]
        sizes, ones = members.sum(axis=0), (answers == 1).T @ members
        own = special.betaln(*(sizes + 0.5)) + special.betaln(1 + ones, 1 + sizes - ones).sum()
        covariance = 4 * members @ members.T + np.eye(len(outcome))
        log_weights.append(
            own + feedback * stats.multivariate_normal(cov=covariance).logpdf(outcome)
        )
        means.append(members @ (outcome @ members / (sizes + 0.25)))
    return special.softmax(log_weights) @ np.array(means)


@pytest.mark.versions
def test_the_documented_hmc_gibbs_is_exact():
    from numpyro.infer import MCMC

    namespace, page = {}, examples(ROOT / "docs/composition.md")
    exec(next(e for e in page if "def joint_kernel" in e.source).compile(), namespace)
    answers = np.array([[1, 1, 1], [1, 1, 1], [1, 2, 1], [2, 2, 2], [2, 2, 2]])
    outcome = np.array([-1.5, 0.5, 2.0, 0.0, 1.5])
    kernel, site = namespace["joint_kernel"](jc.RPC(answers, max_clusters=2), jnp.array(outcome))
    mcmc = MCMC(kernel, num_warmup=500, num_samples=20_000, progress_bar=False)
    mcmc.run(KEY)
    samples = jax.device_get(mcmc.get_samples())

    batches = samples["means"].reshape(50, -1, 5).mean(axis=1)
    estimate, error = batches.mean(axis=0), batches.std(axis=0, ddof=1) / 50**0.5
    assert np.all(np.abs(estimate - exact_means(answers, outcome, feedback=True)) < 5 * error)
    # The test can tell if the labels ignore the outcome.
    assert np.any(np.abs(estimate - exact_means(answers, outcome, feedback=False)) > 10 * error)
    labels = np.asarray(site.read(samples).labels)
    np.testing.assert_array_equal(
        np.take_along_axis(samples["effects"], labels, 1), samples["means"]
    )
