"""First passage beside PyDDM, and the forward equation beside guided proposals.

python bench/passage.py [roitman_rts.csv]. Without that file, the trials are drawn from the first monkey's fit.
"""

import functools
import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyddm
from common import KEY, seconds, show, timed

import jaxbridge as jb

import passage_cases as cases
from passage_cases import COHERENCES, DECISION, LAPSE, MONKEY

TRIALS = jb.observe.Passage(0.0, delay="delay", lapse=LAPSE)
RANGES = {"gain": (0, 20), "leak": (-5, 10), "bound": (0.5, 3), "collapse": (0, 5), "delay": (0, 0.4)}
STEPS = (0.005, 0.001, 0.0002)  # PyDDM's, in the state and in time. The first is its default.
TIMED_TRIALS = 40  # of those with a covariate each. PyDDM solves for each by itself, so its time is scaled up.


def drawn(coherences):
    times, upper = jax.device_get(
        jb.simulate_passage(KEY, MONKEY, 0.0, known={"coh": coherences}, delay="delay", lapse=LAPSE)
    )
    return pd.DataFrame({"rt": times.astype(float), "correct": upper.astype(int), "coh": coherences}).query("rt < 1.99")


def monkey():
    if len(sys.argv) == 1:
        return drawn(np.tile(COHERENCES, 435))
    return pd.read_csv(sys.argv[1]).query("monkey == 1 and 0.1 < rt < 1.65")[["rt", "correct", "coh"]]


def rival(params, step):
    return pyddm.gddm(
        drift=lambda x, coh, gain, leak: gain * coh - leak * x,
        bound=lambda t, bound, collapse: bound * np.exp(-collapse * t),
        nondecision="delay",
        mixture_coef=LAPSE[0],
        parameters=params,
        conditions=["coh"],
        T_dur=LAPSE[1],
        dx=step,
        dt=step,
    )


def sample_of(frame):
    return pyddm.Sample.from_pandas_dataframe(frame, rt_column_name="rt", choice_column_name="correct")


def ours(model, frame):
    return jb.log_likelihood(KEY, model, frame.rt, frame.correct, observation=TRIALS, known=frame[["coh"]])


def finest(model, frame):
    """From `first_passage` in float64, which refines its mesh for every trial."""
    with jax.enable_x64():
        law = jb.first_passage(model.with_params(), 0.0, frame.rt - float(model.params["delay"]), known=frame[["coh"]])
        densities = np.where(frame.correct, law.upper.density, law.lower.density)
    return np.log((1 - LAPSE[0]) * densities + LAPSE[0] / (2 * LAPSE[1])).sum()


def theirs(frame, step):
    model = rival({name: float(MONKEY.params[name]) for name in RANGES}, step)
    return -pyddm.get_model_loss(model, sample_of(frame), pyddm.LossLikelihood)


def likelihoods(title, frame, timed_rows):
    first, time, value = timed(functools.partial(ours, MONKEY, frame))
    rows, some = (
        [["jaxbridge", first, time, 1.0, (float(value) - finest(MONKEY, frame)) / len(frame)]],
        frame[:timed_rows],
    )
    for step in STEPS[: 3 if len(some) == len(frame) else 2]:
        spent, value = seconds(functools.partial(theirs, some, step))
        spent *= len(frame) / len(some)
        rows.append([f"PyDDM, steps of {step}", spent, spent, spent / time, (value - finest(MONKEY, some)) / len(some)])
    show(title, ["solver", "first s", "again s", "ratio", "error of the log-likelihood, a trial"], rows)


def fits(frame):
    options = {"known": frame[["coh"]], "delay": "delay", "lapse": LAPSE}
    first, time, fit = timed(lambda: jb.fit_passage(KEY, DECISION, 0.0, frame.rt, frame.correct, **options), 1)
    model = rival(RANGES, STEPS[0])
    fitted = functools.partial(model.fit, sample_of(frame), verbose=False, fitparams={"seed": 0})
    spent = seconds(lambda: fitted() and None)[0]
    names = (name.replace("nondectime", "delay") for name in model.get_model_parameter_names())
    found = DECISION.with_params(dict(zip(names, map(float, model.get_model_parameters()), strict=True)))
    rows = [
        ["jaxbridge", first, time, 1.0, fit.log_likelihood, finest(fit.model, frame)],
        [
            f"PyDDM, steps of {STEPS[0]}",
            spent,
            spent,
            spent / time,
            -model.get_fit_result().value(),
            finest(found, frame),
        ],
    ]
    show(
        f"A fit of {len(frame):,} trials",
        ["solver", "first s", "again s", "ratio", "log-likelihood", "its true value"],
        rows,
    )


def paths():
    calls = {
        "100,000 trials between collapsing bounds": lambda: jb.simulate_passage(KEY, MONKEY, 0.0, num_samples=100_000),
        "20,000 seasonal populations of 100 points": lambda: jb.simulate(
            KEY, cases.SEASONAL, 2.0, np.arange(100) / 50, num_samples=20_000
        ),
        "20,000 bridges below a moving barrier": lambda: (
            jb.sample_bridges(KEY, cases.SLOPING, 0.0, 0.0, 1.0, num_samples=20_000).paths
        ),
    }
    show("Paths", ["call", "first s", "again s"], [[name, *timed(call, 1)[:2]] for name, call in calls.items()])


def without_ends():
    model, rows = jb.Diffusion(lambda t, x, p: x - x**3 + jnp.sin(t) / 2, lambda t, x, p: 0.7, time_dependent=True), []
    for step in (0.25, 1.0, 4.0):
        times = step * np.arange(201)
        value = functools.partial(
            jb.log_likelihood, KEY, model, times, jb.simulate(KEY, model, 1.0, times)[0], return_error=True
        )
        results = [timed(functools.partial(value, **x), 1) for x in ({"method": "lattice"}, {"num_samples": 1024})]
        rows.append([step, *(x for _, time, (_, error) in results for x in (time, float(error)))])
    header = ["duration", "forward equation s", "error", "1,024 guided proposals s", "error"]
    show("200 intervals of a forced double well", header, rows)


if __name__ == "__main__":
    logging.getLogger("pyddm").setLevel(logging.ERROR)
    fits(trials := monkey())
    likelihoods(f"The likelihood of {len(trials):,} trials at six coherences", trials, len(trials))
    own = drawn(np.random.default_rng(0).uniform(0, 0.512, 2600))
    likelihoods(f"The likelihood of {len(own):,} trials with a coherence each", own, TIMED_TRIALS)
    paths()
    without_ends()
