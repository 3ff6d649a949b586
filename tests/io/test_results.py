"""The command, stored fits, conversions and plots."""

import dataclasses
import functools
import json
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbridge as jb
from jaxbridge._cli.command import main

from cases import FITS, PLAIN_OU, REFERENCE, assert_fit_matches, exact_fit, exact_series, maximum, ou_log_density

KEY, TIMES = jax.random.key(0), np.arange(200) / 12
VALUES = exact_series("ou", 0, TIMES, 2.0, 0.05, 0.02)
DRAWS = np.random.default_rng(0).standard_normal((2, 50))
POSTERIOR = jb.Posterior({"<b>$": DRAWS}, {"<b>$": np.ones(())}, {"<b>$": np.array(90.0)}, 0.5, 1.0, ())


@functools.cache
def ou_fit():
    return jb.fit(KEY, jb.models.OrnsteinUhlenbeck(1, 0.05, 0.1), TIMES, VALUES, fixed=["mu"])


def test_the_fit_command(tmp_path, capsys):
    data, output = tmp_path / "rates.csv", tmp_path / "fit.json"
    pd.Series(100 * VALUES, pd.date_range("1990-01-01", periods=200, freq="MS", name="DATE"), name="rate").to_csv(data)
    command = [
        "fit",
        str(data),
        "--model",
        "ou",
        "--scale",
        "0.01",
        "--step",
        "1/12",
        "--output",
        str(output),
    ]
    assert main(command) == 0 and "Converged" in capsys.readouterr().out
    estimates, errors, _ = exact_fit(ou_log_density, TIMES, VALUES, [2, 0.05, 0.02])
    assert np.all(np.abs(list(jb.load_fit(output).params.values()) - estimates) < 0.1 * errors)
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["fit", str(data), "--model", "cri"]) == 2 and "Did you mean 'cir'" in capsys.readouterr().err


@pytest.mark.long
def test_the_demo_and_the_integrated_fit_command(tmp_path, capsys):
    assert (
        main(["demo", "--output", str(tmp_path / "demo.png")]) == 0 and (tmp_path / "demo.png").stat().st_size > 10_000
    )
    assert main(["fit", str(REFERENCE / "integrated_ou.csv"), "--model", "ou", "--integrated"]) == 0
    printed = re.search(r"log-likelihood (\S+) ±", capsys.readouterr().out)[1]
    assert float(printed) == pytest.approx(FITS["integrated_ou"]["log_likelihood"], abs=0.5)


def test_the_fit_command_on_a_panel_in_a_workbook(tmp_path):
    months = pd.date_range("1990-01-01", periods=100, freq="MS")
    panel = {"bank": np.repeat(["a", "b"], 100), "year": [*months.year] * 2, "month": [*months.month] * 2, "x": VALUES}
    pd.DataFrame(panel).to_excel(tmp_path / "rates.xlsx", index=False)
    flags = f"--model ou --series-column bank --step 1/12 --output {tmp_path / 'fit.json'}"
    assert main(f"fit {tmp_path / 'rates.xlsx'} {flags}".split()) == 0
    starts = np.delete(np.arange(199), 99)
    exact = maximum(lambda *p: ou_log_density(VALUES[starts], VALUES[starts + 1], 1 / 12, *p).sum(), [2, 0.05, 0.02])
    assert_fit_matches(jb.load_fit(tmp_path / "fit.json"), *exact)


def test_the_sample_command(tmp_path):
    flags = "--model gbm --param sigma=0.2 --start 1 --end 2 --duration 1/2 --num-samples 10"
    command = f"sample {tmp_path / 'b.npy'} {flags}"
    assert main(command.split()) == 0 and main(command.split()) == 2
    assert np.load(tmp_path / "b.npy")[:, [0, -1]].tolist() == [[1, 2]] * 10


def test_a_fit_survives_json(tmp_path):
    path = tmp_path / "fit.json"
    for fit in (ou_fit(), dataclasses.replace(ou_fit(), covariance=np.full((2, 2), np.nan), converged=False)):
        jb.save_fit(fit, path, overwrite=True)
        json.loads(path.read_text(), parse_constant=pytest.fail)
        loaded = jb.load_fit(path)
        assert loaded.summary() == fit.summary()
        jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    assert jb.load_fit(path, PLAIN_OU).model.params["theta"] == fit.params["theta"]
    path.write_text(path.read_text()[:100])
    with pytest.raises(ValueError, match="damaged"):
        jb.load_fit(path)


@pytest.mark.oldest
def test_files_of_format_version_one_open():
    fit = jb.load_fit(REFERENCE / "stored" / "fit_v1.json")
    assert fit.converged and fit.names == ("theta", "sigma") and fit.model.params["sigma"] == fit.params["sigma"]
    stored = jb.load_bridges(REFERENCE / "stored" / "bridges_v1.npy")
    assert stored.paths[:, -1].tolist() == [1, 1] and stored.times.tolist() == [0, 0.5, 1] and not stored.status.any()


@pytest.mark.oldest
def test_conversions_and_escaping():
    assert "&lt;b&gt;" in POSTERIOR._repr_html_() and "<b>$" not in POSTERIOR._repr_html_()
    np.testing.assert_array_equal(jb.to_arviz(POSTERIOR).posterior["<b>$"], DRAWS)
    assert jb.to_pandas(POSTERIOR).loc[(1, 3), "<b>$"] == DRAWS[1, 3]
    bridges = jb.sample_bridges(KEY, jb.models.Brownian(), [0, 1], 0, 1, num_samples=128, num_steps=4)
    chains = np.asarray(jb.to_arviz(bridges).posterior["path"])
    np.testing.assert_array_equal(chains[3, :, 1], bridges.paths[1, 3 :: bridges.info.num_chains])


def test_a_fit_as_a_data_frame():
    frame = jb.to_pandas(ou_fit())
    assert frame.index.tolist() == ["theta", "sigma", "mu"] and frame.fixed.tolist() == [False, False, True]
    assert frame.upper["theta"] == pytest.approx(
        frame.estimate["theta"] + 1.96 * frame.standard_error["theta"], rel=1e-4
    )


def test_every_plot_draws_on_the_given_axes():
    bridges, fit = (
        jb.sample_bridges(KEY, jb.models.Brownian(), [0, 1], 0, 1, num_samples=128, num_steps=4),
        ou_fit(),
    )
    decision = jb.models.DriftDiffusion(mu=1.0)
    trials = jb.simulate_passage(KEY, decision, 0.0, num_samples=200)
    calls = {
        "passage": lambda ax: jb.plot.passage(jb.fit_passage(KEY, decision, 0.0, *trials), ax=ax),
        "paths": lambda ax: jb.plot.paths(bridges, interval=1, ax=ax),
        "splice": lambda ax: jb.plot.splice(jb.kernels.splice(KEY, PLAIN_OU, 0, 0, 1), ax=ax),
        "qq": lambda ax: jb.plot.qq(DRAWS, stats.norm(), label="$", ax=ax),
        "trace": lambda ax: jb.plot.trace(POSTERIOR, ax=ax),
        "autocorrelation": lambda ax: jb.plot.autocorrelation(bridges, interval=0, ax=ax),
        "hidden_path": lambda ax: jb.plot.hidden_path(jb.PathSample(np.arange(50), DRAWS), ax=ax),
        "phase_plane": lambda ax: jb.plot.phase_plane(DRAWS.T[:, :2], ax=ax),
        "progress": lambda ax: jb.plot.progress(fit, ax=ax),
        "by_series": lambda ax: jb.plot.by_series(jb.Fits(None, (fit,), ("$a$",)), name="theta", ax=ax),
        "drift": lambda ax: jb.plot.drift(fit, ax=ax),
        "residuals": lambda ax: jb.plot.residuals(DRAWS[0], ax=ax),
        "marginals": lambda ax: jb.plot.marginals(POSTERIOR, ax=ax)[0],
    }
    assert sorted(calls) == jb.plot.__all__
    figure, axes = plt.subplots(len(calls))
    for call, ax in zip(calls.values(), axes.ravel(), strict=True):
        assert call(ax) is ax and ax.has_data() and ax.get_xlabel()
    figure.canvas.draw()
    plt.close(figure)


@pytest.mark.parametrize("name", ["paths", "splice", "progress", "drift", "marginals", "hidden_path"])
def test_a_plot_of_the_wrong_thing_says_what_it_takes(name):
    with pytest.raises(ValueError, match=r"must be the \w+ that .* returns, not a ndarray"):
        getattr(jb.plot, name)(DRAWS)


def test_a_result_of_the_wrong_kind_or_shape_is_refused(tmp_path):
    with pytest.raises(ValueError, match="must be the Fit"):
        jb.save_fit(PLAIN_OU, tmp_path / "fit.json")
    with pytest.raises(ValueError, match="must be the Expectation that e_step returns"):
        jb.m_step(PLAIN_OU)
    sample = jb.PathSample(np.arange(50), DRAWS, signal=DRAWS, data=(np.arange(50), DRAWS[0]))
    with pytest.raises(ValueError, match="2 columns, but the sample's observation has 1"):
        jb.plot.hidden_path(sample, np.arange(50), DRAWS[:2].T)
