"""Hidden states as a user meets them: bad input, pandas, files, pictures and the command."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxbridge as jb
from jaxbridge._cli.command import main

from hidden_cases import FITS, has_moments, nile, sunspots, with_tau

KEY, OU, TIMES = jax.random.key(0), jb.models.OrnsteinUhlenbeck(), [0.0, 1, 2, 3]
NOISY, COUNTS = jb.observe.Normal(lambda x, p: x, 0.3), jb.observe.Poisson(lambda x, p: jnp.exp(x))
PAIR, VALUES = jb.models.MultivariateOU(), [1.0, 2, np.nan, 0]
JOINT = jb.observe.Custom(lambda y, x, p: -jnp.sum((y - x) ** 2))


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        (OU, [1, -2, 0, 1], {"observation": COUNTS}, r"values\[1\] = -2 is negative"),
        (OU, [1, 2, 0.5, 1], {"observation": COUNTS}, r"values\[2\] = 0.5 is fractional"),
        (OU, [np.nan] * 4, {"observation": NOISY}, "Nothing is observed"),
        (OU, [VALUES, [np.nan] * 4], {"observation": NOISY}, r"Nothing is observed in values\[1\]"),
        (OU, VALUES[:3], {"observation": NOISY}, r"shape \(3,\), but there are 4 times"),
        (PAIR, VALUES, {"observation": NOISY}, r"gives 2 for each, so it must be \(4, 2\)"),
        (PAIR, VALUES, {"observation": jb.observe.Exact([2])}, "component 2, but the model has 2"),
        (PAIR, VALUES, {"observation": jb.observe.Normal(lambda x, p: x[2], 1)}, r"reads x\[2\]"),
        (PAIR, np.c_[VALUES, TIMES], {"observation": JOINT}, "missing in part"),
        (OU, VALUES, {"observation": with_tau()}, "'tau'.*with_added_params"),
        (OU, VALUES, {"observation": jb.observe.Normal(lambda x, p: np.exp(x), 1)}, "jax.numpy"),
        (OU, VALUES, {"observation": jb.observe.Integrated(lambda x, p: x, 1)}, "start of the first interval"),
        (OU, VALUES, {"observation": "normal"}, "must be one of jaxbridge.observe"),
        (OU, VALUES, {"initial": (0, 1)}, "Give observation="),
        (OU, VALUES, {"observation": NOISY, "initial": (0, -1)}, "no negative variance"),
        (OU, VALUES, {"observation": NOISY, "initial": ([0, 0], 1)}, "give 1 mean"),
        (OU, VALUES, {"observation": NOISY, "initial": 3.0}, r"pair \(mean, covariance\)"),
        (OU, [1, 2, 0, 1], {"observation": COUNTS, "method": "kalman"}, "needs a linear model"),
        (jb.models.Brownian(), VALUES, {"observation": NOISY}, "no stationary law.*initial="),
        (jb.models.GeometricBrownian(), VALUES, {"observation": NOISY}, "no stationary law.*initial="),
        (jb.models.SeasonalOU(), VALUES, {"observation": NOISY}, "depends on time.*initial="),
        (jb.models.SIR(), np.ones((4, 2)), {"observation": NOISY}, "No stationary law.*initial="),
        (jb.models.Heston(), [np.nan, 0, 1, 2], {"observation": jb.observe.Exact([0])}, "log_price is missing"),
        (jb.models.Heston(), [1, -1, 1, 2], {"observation": jb.observe.Exact([1])}, "domain of variance"),
    ],
)
def test_bad_input_names_its_cause(model, values, options, message):
    for verb in (jb.log_likelihood, jb.fit, jb.smooth):
        with pytest.raises(ValueError, match=message):
            verb(KEY, model, TIMES, values, **options)


def test_what_needs_more_says_what():
    with pytest.raises(ValueError, match="needs a plan"):
        jax.jit(lambda model: jb.log_likelihood(KEY, model, TIMES, [1, 2, 0, 1], observation=COUNTS))(OU)
    with pytest.raises(ValueError, match="sample="):
        jb.simulate_observed(KEY, OU, TIMES, observation=JOINT)
    with pytest.raises(ValueError, match="before the last observation"):
        jb.forecast(KEY, OU, TIMES, VALUES, [2.5], observation=NOISY)
    plan = jb.plan_likelihood(OU, TIMES, VALUES, observation=NOISY)
    with pytest.raises(ValueError, match="same observation="):
        jb.log_likelihood(KEY, OU, TIMES, TIMES, plan=plan)
    with pytest.raises(ValueError, match="lengths"):
        jb.log_likelihood(KEY, OU, TIMES[1:], VALUES[1:], observation=NOISY, plan=plan)


def test_exact_values_with_gaps_are_the_plain_series():
    plain = jb.log_likelihood(KEY, OU, [0, 1, 3], [1.0, 2, 0])
    assert jb.log_likelihood(KEY, OU, TIMES, VALUES, observation=jb.observe.Exact()) == plain
    smoothed = jb.smooth(KEY, OU, TIMES, VALUES, num_samples=2000, num_steps=1)
    assert np.all(smoothed.paths[:, [0, 1, 3]] == [1, 2, 0])
    assert has_moments(smoothed.paths[:, 2], 2 / (2 * np.cosh(1)), np.sqrt(np.tanh(1) / 2))


def test_a_custom_law_that_can_be_drawn_from_is_simulated():
    law = jb.observe.Custom(
        lambda y, x, p: jax.scipy.stats.laplace.logpdf(y, x, 2.0),
        sample=lambda key, x, p: x + 2 * jax.random.laplace(key),
    )
    values, truth = jb.simulate_observed(KEY, OU, 20 * np.arange(1000), observation=law, num_steps=2)
    assert has_moments(truth.paths[0, ::2], 0, 0.5**0.5) and has_moments(values - truth.paths[0, ::2], 0, 8**0.5)


def test_dates_and_pandas():
    series = pd.Series(VALUES, pd.date_range("2001-01-01", periods=4, freq="365D")).astype("Float64")
    years = np.arange(4) * 365 / 365.25
    assert jb.log_likelihood(KEY, OU, series, observation=NOISY) == jb.log_likelihood(
        KEY, OU, years, VALUES, observation=NOISY
    )
    ahead = jb.forecast(KEY, OU, series, series.index[-1] + pd.to_timedelta([365, 730], "D"), observation=NOISY)
    np.testing.assert_allclose(ahead.times, np.array([4, 5]) * 365 / 365.25)
    with pytest.raises(ValueError, match="both be dates"):
        jb.forecast(KEY, OU, series, [5.0], observation=NOISY)


def test_the_picture_puts_the_data_where_they_belong():
    case, future = sunspots(), [310, 311]
    smoothed = jb.smooth(KEY, *case.data, **case.options, num_samples=20, num_steps=1)
    ahead = jb.forecast(KEY, *case.data, future, **case.options, num_samples=20)
    seen, hidden = jb.plot.hidden_path(smoothed, forecast=ahead)
    assert np.array_equal(seen.lines[-1].get_ydata(), case.values) and hidden.lines[-1].get_xdata().tolist() == future
    values, truth = jb.simulate_observed(KEY, OU, TIMES, observation=COUNTS)
    state, counts = jb.plot.hidden_path(truth)
    assert np.allclose(counts.lines[1].get_ydata(), np.exp(state.lines[1].get_ydata()), rtol=1e-5)
    assert np.array_equal(counts.lines[-1].get_ydata(), values)
    plt.close("all")


def test_the_command_fits_noise_and_saves_the_fit(tmp_path, capsys):
    values = nile().values
    file, output, picture = (tmp_path / name for name in ("nile.csv", "fit.json", "nile.png"))
    file.write_text("time,flow\n" + "".join(f"{k},{value}\n" for k, value in enumerate(values)) + "100,.\n")
    command = ["fit", str(file), "--model", "brownian", "--param", "mu=0", "--fix", "mu", "--noise", "--no-cache"]
    assert main(command) == 2 and "--initial-mean" in capsys.readouterr().err
    command += ["--initial-mean", "1000", "--initial-deviation", str(1e5**0.5)]
    assert main([*command, "--output", str(output), "--plot", str(picture), "--forecast", "10"]) == 0
    fit = jb.load_fit(output)
    assert [fit.params["sigma"], fit.params["noise"]] == pytest.approx(list(FITS["nile"]["params"].values()), rel=0.01)
    assert fit.summary() in capsys.readouterr().out and plt.imread(picture).ndim == 3
    assert (fit.observed, fit.filter, fit.model.constraints["noise"]) == ("noisy values", "kalman", (0, np.inf))
    assert isinstance(fit.model, jb.models.Brownian) and np.array_equal(
        fit.data[0].values, [*values, np.nan], equal_nan=True
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("flags", "law"),
    [(["poisson"], jb.observe.Poisson(lambda x, p: x[1])), (["none"], jb.observe.Exact([1]))],
)
def test_the_commands_other_laws_show_the_chosen_component(flags, law, tmp_path, monkeypatch):
    def instead(key, model, times, values, observation, initial, **_):
        state = np.array([5.0, 7.0])
        ours, theirs = (own.bound(model) for own in (observation, law))
        assert type(ours) is type(theirs) and ours.mean(state, model.params) == theirs.mean(state, model.params) == 7
        assert np.array_equal(values, [[3, np.nan, 4, 6]], equal_nan=True)
        assert initial[0] == [980, 20] and initial[1].tolist() == [0, 4]
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxbridge._cli.command.fit", instead)
    (file := tmp_path / "cases.csv").write_text("day,cases\n0,3\n1,\n2,4\n3,6\n")
    command = ["fit", str(file), "--model", "sir", "--observed", "infected", "--no-cache", "--noise", *flags]
    assert main([*command, "--initial-mean", "980,20", "--initial-deviation", "0,2"]) == 130
