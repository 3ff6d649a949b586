"""Constants of a panel's file, and panels through the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxbridge as jb
from jaxbridge._cli.command import main

from cases import exact_series, regression_fit

DOSED = "id;arm;dose;time;level\nb;low;1,5;0;\nb;low;;1;2,5\nb;low;;2;2,0\na;high;4;0;1,0\na;high;4,0;1;3,5\n"
COLUMNS = {"series_column": "id", "time_column": "time", "value_column": "level"}


@pytest.mark.filterwarnings("ignore:.*skipped 1 rows")
def test_the_columns_that_are_constant_within_each_series_are_given(tmp_path):
    (path := tmp_path / "doses.csv").write_text(DOSED)
    times, _, constants = jb.read_series(path, **COLUMNS, constants=True)
    assert constants.to_dict("index") == {"b": {"arm": "low", "dose": 1.5}, "a": {"arm": "high", "dose": 4.0}}
    assert len(times) == 2 and list(jb.read_series(path, **COLUMNS, constants="Dose")[2]) == ["Dose"]
    path.write_text(DOSED.rstrip() + "\nTotal;all;9;9;9\n")
    with pytest.warns(UserWarning, match="sum up the others, such as 'Total'"):
        assert list(jb.read_series(path, **COLUMNS, constants=True)[2].index) == ["b", "a"]
    for text, name, message in (
        (DOSED.replace("4,0", "5"), "dose", "not constant within series 'a': it is 4 on line 5 and 5 on line 6"),
        (DOSED.replace("1,5", ""), "dose", "series 'b' has no dose"),
        (DOSED, "arm", "line 2: 'low' is not a number"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            jb.read_series(path, **COLUMNS, constants=[name])


def test_the_command_fits_each_series_or_their_population(tmp_path, capsys):
    times, sigmas = np.arange(60) / 2, np.linspace(0.3, 0.8, 6)
    values = [exact_series("ou", i, times, 1.0, i, sigma) for i, sigma in enumerate(sigmas)]
    rows = [pd.DataFrame({"id": f"${i}$", "time": times, "level": values[i], "noise": x}) for i, x in enumerate(sigmas)]
    pd.concat(rows).to_csv(path := tmp_path / "panel.csv", index=False)
    saved, picture = tmp_path / "fit.json", tmp_path / "fit.png"
    command = f"fit {path} --model ou --series-column id --value-column level --no-cache --overwrite".split()
    outputs = ["--output", str(saved), "--plot", str(picture)]

    assert main([*command, *outputs, "--each"]) == 0 and "$5$" in capsys.readouterr().out
    np.testing.assert_allclose(
        jb.load_fit(saved).params["mu"], [regression_fit(x, 0.5)[0][1] for x in values], atol=2e-3
    )
    assert main([*command, *outputs, "--random", "mu", "--known", "sigma=noise"]) == 0
    fit = jb.load_fit(saved)
    assert "mu_upper" in capsys.readouterr().out and picture.exists() and fit.effects.index[2] == "$2$"
    assert np.all(np.abs(fit.effects.mu - np.arange(6)) < 4 * fit.effects.mu_se)
    np.testing.assert_allclose(fit.known["sigma"], sigmas)
    assert main([*command, "--each", "--random", "mu"]) == 2 and "neither --random" in capsys.readouterr().err
    assert main([*command[:4], "--each", "--no-cache"]) == 2 and "--series-column" in capsys.readouterr().err


def test_stored_panels_of_the_second_format_open():
    folder = Path(__file__).parents[1] / "reference" / "stored"
    fit, fits = jb.load_fit(folder / "panel_fit_v2.json"), jb.load_fit(folder / "fits_v2.json")
    assert fit.random == (("mu",),) and fit.model.params["mu_sd"] == pytest.approx(fit.params["mu_sd"])
    assert list(fit.effects.index) == list(fits.labels) == ["a", "b", "c"] and len(fit.known["sigma"]) == 3
    np.testing.assert_allclose(
        [fits[1].params[name] for name in fits.names], regression_fit(fits[1].data[0].values, 0.5)[0], rtol=0.01
    )
