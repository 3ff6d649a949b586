"""What is refused, and the way through files and the command."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbridge as jb
from jaxbridge._cli.command import main

from boundary_cases import BARRIER, BRANCHING, KEY, NEUTRAL, ROTOR, branching_panel

SEEN = jb.observe.Normal(lambda x, p: x, 0.1)
SERIES = np.arange(6), np.array([1, 0.7, 1.2, 0.4, 0.5, 0.3])


def plain(**options):
    return jb.Diffusion(lambda x, p: 0 * x, lambda x, p: 1.0, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain(domain=(0, 1), boundaries="absorb"), "Did you mean 'absorbing'"),
        (lambda: plain(boundaries="absorbing"), "Only a finite end"),
        (lambda: plain(domain=(0, None), boundaries=("reflecting", "absorbing")), "Only a finite end"),
        (lambda: plain(domain=(0, None), boundaries="periodic"), "one period as its domain"),
        (lambda: plain(domain=(0, 1), boundaries=("periodic", "absorbing")), "joins the two ends"),
        (lambda: plain(domain=(0, 1), dimension=2, boundaries="absorbing"), "one-dimensional"),
        (lambda: plain(domain=(0, 1), boundaries="absorbing", closed_forms=jb.ClosedForms(step=max)), "only lamperti"),
        (lambda: jb.models.VonMises(domain=(0, 360)), "radians"),
        (
            lambda: jb.simulate(
                KEY,
                jb.Diffusion(lambda x, p: 0.0, lambda x, p: 1 + x, domain=(0, 1), boundaries="periodic"),
                0.5,
                [0, 1],
            ),
            "same at both ends",
        ),
        (lambda: jb.simulate(KEY, BARRIER, -0.1, [0, 1]), "neither inside"),
        (lambda: jb.simulate(KEY, NEUTRAL, 1 - 1e-10, [0, 1]), "neither inside"),
        (lambda: jb.sample_bridges(KEY, jb.models.CIR(), 1.0, 0.0, 1.0), 'pass boundaries="absorbing"'),
        (lambda: jb.sample_bridges(KEY, NEUTRAL, [0.5, 0], [0.5, 1], 1.0), r"start\[1\] = 0 is on an absorbing"),
        (lambda: jb.first_passage(ROTOR, 0.0, 1.0), "needs an absorbing end"),
        (lambda: BRANCHING.stationary_density(1.0), "absorbed"),
        (lambda: jb.log_likelihood(KEY, BARRIER, *SERIES, observation=SEEN), "initial="),
        (lambda: jax.grad(lambda start: jb.simulate(KEY, BARRIER, start, [0, 1]).sum())(1.0), "no pathwise derivative"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("verb", [jb.fit, jb.log_likelihood, jb.sample_posterior, jb.smooth, jb.impute, jb.residuals])
def test_a_value_that_leaves_an_absorbing_boundary_is_named(verb):
    with pytest.raises(ValueError, match=r"values\[4\] = 0.5 leaves the absorbing boundary that row 3"):
        verb(KEY, BARRIER, np.arange(6), [1, 0.7, 0, 0, 0.5, 0.3])


@pytest.mark.parametrize("model", [BARRIER, ROTOR], ids=["absorbing", "periodic"])
def test_methods_that_cannot_serve_a_boundary_say_so(model):
    ends, hidden = (1.0, 0.5, 1.0), {"observation": SEEN, "initial": (1.0, 0.1)}
    methods = ("analytic", "crossing", "ea1", "approximate", "mcwm", "particles")
    calls = [
        *(lambda own=own: jb.sample_bridges(KEY, model, *ends, method=own) for own in methods),
        lambda: jb.log_transition_density(KEY, model, *ends, method="crossing"),
        *(lambda own=own: own(KEY, model, *SERIES, method="crossing") for own in (jb.fit, jb.sample_posterior)),
        lambda: jb.fit(KEY, model, *SERIES, method="particles", **hidden),
        lambda: jb.log_likelihood(KEY, model, *SERIES, observation=jb.observe.Integrated(lambda x, p: x, 0.1)),
        lambda: jb.e_step(KEY, model, *SERIES, method="crossing"),
        lambda: jb.fit_integrated(KEY, model, np.arange(7), SERIES[1], 0.1),
        lambda: jb.hit_probability(KEY, model, *ends),
        lambda: jb.kernels.step(KEY, model, 1.0, 0.1),
        lambda: jb.kernels.guided_chain(model, *ends),
        model.spectral_gap,
    ]
    for call in calls:
        with pytest.raises(ValueError, match="cannot serve an? (absorbing|periodic) boundary"):
            call()


def test_a_bridge_to_a_boundary_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="UNREACHABLE"):
        jb.sample_bridges(KEY, BRANCHING.with_params(immigration=1.0), 1.0, 0.0, 1.0, num_samples=4000, num_steps=4)


def test_degrees_given_for_radians_draw_a_warning():
    with pytest.warns(jb.AccuracyWarning, match="degrees against radians"):
        jb.log_likelihood(KEY, ROTOR, np.arange(4), [10.0, 50, 170, 120])


def test_the_catalogue_drops_closed_forms_that_other_ends_would_break():
    assert jb.models.CIR().boundaries == ("reflecting",) * 2 and jb.models.CIR().closed_forms.step is not None
    for model in (jb.models.CIR(boundaries="absorbing"), jb.models.Brownian(domain=(0, 1))):
        assert model.closed_forms.step is model.closed_forms.log_transition_density is None
    selected = jb.models.WrightFisher(2.0, 0.1, 0.3, 0.5)
    assert np.allclose([selected.drift(0.2), selected.diffusion(0.2)], [0.32 + 0.08 - 0.06, 0.2])
    assert not jb.models.FellerBranching().is_ergodic() and jb.models.VonMises().is_ergodic()
    assert ROTOR.with_params(k=1.0).drift(jnp.pi / 2 + 4 * jnp.pi) == pytest.approx(-1)


@pytest.mark.long
def test_the_command_fits_and_stores_a_model_with_its_boundaries(tmp_path, capsys):
    times, panel = branching_panel(3, 10, 12, 0.5, -0.3, 1.0)
    rows = (f"{i},{t},{x}" for i, own in enumerate(panel) for t, x in zip(times, own, strict=True))
    (file := tmp_path / "panel.csv").write_text("\n".join(["colony,time,size", *rows]))
    flags = ["--model", "cev", "--param", "gamma=0.5", "--boundaries", "absorbing", "--no-cache"]
    assert (
        main(
            [
                "fit",
                str(file),
                *flags,
                "--fix",
                "gamma",
                "--series-column",
                "colony",
                "--output",
                str(saved := tmp_path / "fit.json"),
            ]
        )
        == 0
    )
    fit, own = jb.load_fit(saved), jb.fit(KEY, BRANCHING, times, panel, fixed="immigration")
    assert fit.model.boundaries == ("absorbing",) * 2 and fit.params["mu"] == pytest.approx(
        own.params["rate"], abs=2e-3
    )
    # A reader that knows no boundaries must not rebuild a reflecting model.
    assert not json.loads(saved.read_text())["model"]["catalogue"]
    with pytest.raises(ValueError, match="stored boundaries"):
        jb.load_fit(saved, jb.models.CEV())
    ends = ["--start", "3", "--end=-3", "--duration", "0.1", "--num-samples", "50", "--no-cache"]
    assert (
        main(
            [
                "sample",
                str(store := tmp_path / "a.npy"),
                "--model",
                "brownian",
                "--domain=-pi,pi",
                "--boundaries",
                "periodic",
                *ends,
            ]
        )
        == 0
    )
    assert np.abs(jb.load_bridges(store).paths[:]).min() > 2
    assert main(["sample", str(tmp_path / "b.npy"), "--model", "heston", "--boundaries", "periodic", *ends]) == 2
    assert "one-dimensional" in capsys.readouterr().err


@pytest.mark.long
def test_float64_holds_a_barrier_far_from_zero():
    with jb._runtime.in_float64():
        model = plain(domain=(1e8, None), boundaries="absorbing")
        assert float(jb.first_passage(model, 1e8 + 1, 1.0).cdf) == pytest.approx(0.317311, abs=1e-5)
        free = jb.simulate(KEY, model, 1e8 + 1, [0, 1], num_samples=20_000)
        tied = jb.sample_bridges(KEY, model, 1e8 + 1, 1e8, 4.0, num_samples=20_000, num_steps=4).paths
        assert free.dtype == tied.dtype == np.float64
        assert abs(np.mean(free[:, 1] == 1e8) - 0.3173) < 0.014 and abs(np.mean(tied[:, 1] == 1e8) - 0.5142) < 0.014
