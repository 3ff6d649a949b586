"""What absorbing and periodic boundaries cost, each beside the same call on a model without them."""

import numpy as np
from common import KEY, show, timed

import jaxbridge as jb

from boundary_cases import BRANCHING, NEUTRAL, ROTOR, branching_panel

LINE = ROTOR.with_boundaries("reflecting", (None, None))
LASTING = BRANCHING.with_boundaries("reflecting").with_params(immigration=2.0, rate=-0.5)


def cases():
    """A label, the call with boundaries, and the one without."""
    yield (
        "20,000 Wright-Fisher paths of 100 points",
        lambda: jb.simulate(KEY, NEUTRAL, 0.1, np.linspace(0, 2, 101), num_samples=20_000),
        lambda: jb.simulate(KEY, LINE.with_params(k=1.0), 0.1, np.linspace(0, 2, 101), num_samples=20_000),
    )
    yield (
        "100,000 bridges to fixation",
        lambda: jb.sample_bridges(KEY, NEUTRAL, 0.1, 1.0, 2.0, num_samples=100_000),
        lambda: jb.sample_bridges(KEY, LINE.with_params(k=1.0), 0.1, 1.0, 2.0, num_samples=100_000, method="lattice"),
    )
    times, dying = branching_panel(0, 70, 21, 0.5, -0.1, 1.0)
    lasting = np.asarray(jb.simulate(KEY, LASTING, 3.0, times, num_samples=int(np.sum(dying[:, :-1] > 0)) // 20))
    yield (
        f"likelihood of {np.sum(dying[:, :-1] > 0)} transitions that die out",
        lambda: jb.log_likelihood(KEY, BRANCHING, times, dying),
        lambda: jb.log_likelihood(KEY, LASTING, times, lasting),
    )
    yield (
        "their fit",
        lambda: jb.fit(KEY, BRANCHING, times, dying, fixed="immigration"),
        lambda: jb.fit(KEY, LASTING, times, lasting, fixed="immigration"),
    )
    clock = np.arange(1000) / 10
    angles = np.asarray(jb.simulate(KEY, ROTOR.with_params(w=1.0, k=0.5), 0.0, clock)[0], float)
    yield (
        "fit of 1,000 angles",
        lambda: jb.fit(KEY, ROTOR, clock, angles),
        lambda: jb.fit(KEY, LINE, clock, np.unwrap(angles)),
    )


if __name__ == "__main__":
    rows = []
    for label, bounded, plain in cases():
        (first, later, _), (_, other, _) = timed(bounded, 2), timed(plain, 2)
        rows.append([label, first, later, other, later / other])
    show("Absorbing and periodic boundaries", ["call", "first s", "later s", "without boundaries s", "ratio"], rows)
