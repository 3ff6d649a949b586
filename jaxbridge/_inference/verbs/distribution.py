"""The law of a diffusion's values at some times, and that of trials, as NumPyro wants them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._observations import apart_from_error_bars, as_law
from ..._passage import Passage, as_covariate, as_covariates, broadcast_conditions, check_absorbs, simulate_passage
from ..._paths import simulate
from ..._runtime import array_module, as_numbers, as_times, float_type, is_traced
from ..._sde import Model, check_model, in_years, state_shape, with_leaves
from .likelihood import log_likelihood
from .passage import trial_log_densities

try:
    from numpyro.distributions import Distribution, constraints
except ImportError:
    raise ImportError("jaxbridge.numpyro needs NumPyro. Install it with: pip install numpyro") from None


class DiffusionSeries(Distribution):
    """The values of a diffusion at some times, given the first. `log_prob` is `jaxbridge.log_likelihood`.

    Args:
        model: A `Diffusion` at the sampled parameters, such as `model.with_params(theta=theta)`.
        times: Increasing numbers or dates: one row, or a row for each series.
        known: Parameters with a value for each series, such as those sampled in a plate. They make it a batch.
        start: The first value, or one for each series. Only `sample` needs it, which draws exact values.
        observation: One of `jaxbridge.observe`, if the state is hidden.
        initial: As for `log_likelihood`.
        plan: From `plan_likelihood`, for a model that needs one. Make it with `over=` to cover the priors, and for a
            batch with `per_series=True`.
        key: For a likelihood that draws. It stays the same, so that the density is a function of the parameters.

    Raises:
        ValueError: If the times, or the values of `log_prob`, are such as `log_likelihood` refuses.

    Example:
        >>> import numpy as np, jaxbridge as jb
        >>> from jaxbridge.numpyro import DiffusionSeries
        >>> law = DiffusionSeries(jb.models.OrnsteinUhlenbeck(), [0, 1, 2], known={"mu": np.array([0.0, 1.0])})
        >>> law.batch_shape, law.event_shape, law.log_prob(np.zeros((2, 3))).shape
        ((2,), (3,), (2,))
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("model", "times", "known", "start", "plan", "key")
    pytree_aux_fields = ("seen",)

    def __init__(
        self,
        model: Model,
        times: Any,
        *,
        known: Any = None,
        start: Any = None,
        observation: Any = None,
        initial: Any = None,
        plan: Any = None,
        key: Array | None = None,
    ) -> None:
        check_model(model)
        if np.ndim(times) != 2:
            times = as_times("times", in_years(times), least=1)
        self.times = times if is_traced(times) else np.asarray(times, float)
        self.model, self.start, self.plan = model, start, plan
        self.known = {
            name: x if is_traced(x) else np.asarray(x) for name, x in dict({} if known is None else known).items()
        }
        self.key, self.seen = jax.random.key(0) if key is None else key, _Seen(observation, initial)
        law = observation and as_law(model, apart_from_error_bars(observation, self.times, None)[0])
        row = state_shape(model) if law is None else law.row_shape or ()
        batch = np.broadcast_shapes(self.times.shape[:-1], *(jnp.shape(x)[:1] for x in self.known.values()))
        super().__init__(batch, self.times.shape[-1:] + row)

    @property
    def support(self) -> Any:
        """Any values, since NaN marks a missing one. Those outside the model's domain have no density."""
        return _Anything(len(self.event_shape))

    def log_prob(self, value: Any) -> Array:
        """The log-likelihood of each series.

        Args:
            value: The series. Any axes before those of the batch hold further ones.

        Returns:
            An array in the shape of those axes and the batch.

        Raises:
            ValueError: On the data that `log_likelihood` refuses.

        Example:
            >>> import jaxbridge as jb
            >>> from jaxbridge.numpyro import DiffusionSeries
            >>> round(float(DiffusionSeries(jb.models.Brownian(), [0, 1]).log_prob([0.0, 0.0])), 2)
            -0.92
        """
        value = value if is_traced(value) else np.asarray(value, float)
        shape = np.broadcast_shapes(value.shape[: value.ndim - len(self.event_shape)], self.batch_shape)

        def rows(x: Any, event: tuple[int, ...]) -> Any:
            return (jnp if is_traced(x) else np).broadcast_to(x, shape + event).reshape(-1, *event)

        options = {"observation": self.seen.observation, "initial": self.seen.initial, "plan": self.plan}
        if not shape:
            return log_likelihood(self.key, self.model, self.times, value, **options)
        times, values = list(rows(self.times, self.event_shape[:1])), list(rows(value, self.event_shape))
        known = {name: rows(x, x.shape[1:]) for name, x in self.known.items()}
        return log_likelihood(self.key, self.model, times, values, known=known, per_series=True, **options).reshape(
            shape
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw exact values at the times, from `start`.

        Args:
            key: A JAX random key.
            sample_shape: Of the independent draws.

        Returns:
            An array in that shape, then the batch's and a series'.

        Raises:
            ValueError: Without `start`, or with an `observation`.

        Example:
            >>> import jax, jaxbridge as jb
            >>> from jaxbridge.numpyro import DiffusionSeries
            >>> DiffusionSeries(jb.models.Brownian(), [0, 1], start=0.0).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        if self.start is None or self.seen.observation is not None:
            raise ValueError("To draw, give start= and no observation. For hidden states, use simulate_observed.")
        count, series = int(np.prod(sample_shape)), int(np.prod(self.batch_shape))
        starts = jnp.broadcast_to(jnp.asarray(self.start, float_type()), (series, *self.event_shape[1:]))

        def draw(key: Array, known: dict[str, Array], start: Array, times: Any) -> Array:
            model = with_leaves(self.model, {**self.model.params, **known}) if known else self.model
            return simulate(key, model, start, times, num_samples=count)

        each = jax.vmap(draw, (0, 0, 0, 0 if self.times.ndim > 1 else None), 1)
        known = jax.tree.map(lambda x: jnp.asarray(x, float_type()), self.known)
        return each(jax.random.split(key, series), known, starts, self.times).reshape(self.shape(sample_shape))


class PassageTrials(Distribution):
    """The time and the outcome of a trial, as a pair. `log_prob` is that of `jaxbridge.fit_passage`.

    Args:
        model: A `Diffusion` with an absorbing end, at the sampled parameters.
        start: The first state: a number, an array of them, or the name of a parameter.
        known: Parameters with a value for each trial, such as a stimulus or a subject's own. They make it a batch.
        delay: What is added to the time of each passage: a number, or a parameter's name.
        lapse: (share, span), as for `fit_passage`.

    Raises:
        ValueError: If no end absorbs, or the values of `log_prob` are such as `fit_passage` refuses.

    Example:
        >>> import numpy as np, jaxbridge as jb
        >>> from jaxbridge.numpyro import PassageTrials
        >>> law = PassageTrials(jb.models.DriftDiffusion(), 0.0, known={"mu": np.array([0.5, 1.0, 2.0])})
        >>> law.batch_shape, law.event_shape
        ((3,), (2,))
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("model", "known", "numbers")
    pytree_aux_fields = ("names",)

    def __init__(self, model: Model, start: Any, *, known: Any = None, delay: Any = 0.0, lapse: Any = None) -> None:
        check_absorbs(model, "PassageTrials")
        passage = Passage(start, delay=delay, lapse=lapse)
        settings = start, passage.delay, *(passage.lapse or ())
        self.names = tuple(x if isinstance(x, str) else None for x in settings)
        self.numbers = [None if isinstance(x, str) else as_numbers("start", x) for x in settings]
        self.model = model
        self.known = {name: as_covariate(model, name, x) for name, x in as_covariates(model, known).items()}
        super().__init__(broadcast_conditions(model, start, 0.0, self.known)[0], (2,))

    @property
    def support(self) -> Any:
        """Any pair, since NaN is the outcome of a trial that had not ended."""
        return _Anything(1)

    def _flat(self, shape: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
        """The start and the other arguments, for so many trials in one row. One value for them all stays one."""

        def flat(x: Any, last: tuple[int, ...] = ()) -> Any:
            return x if np.shape(x) == last else array_module(x).broadcast_to(x, shape + last).reshape(-1, *last)

        start, delay, *lapse = (name or number for name, number in zip(self.names, self.numbers, strict=True))
        known = {name: flat(x, np.shape(self.model.params[name])) for name, x in self.known.items()}
        return flat(start), {"known": known, "delay": delay, "lapse": lapse or None}

    def log_prob(self, value: Any) -> Array:
        """The log density of each trial.

        Args:
            value: The times and the outcomes, along the last axis. An outcome is 1 for the upper end, 0 for the lower,
                and NaN for neither.

        Returns:
            An array in the shape of the other axes and the batch.

        Raises:
            ValueError: On the data that `fit_passage` refuses.

        Example:
            >>> import jaxbridge as jb
            >>> from jaxbridge.numpyro import PassageTrials
            >>> round(float(PassageTrials(jb.models.DriftDiffusion(), 0.0).log_prob([1.0, 1.0])), 2)
            -1.48
        """
        value = value if is_traced(value) else np.asarray(value, float)
        if value.shape[-1:] != (2,):
            raise ValueError(f"The last axis must hold a time and an outcome, but the shape is {value.shape}.")
        shape = np.broadcast_shapes(value.shape[:-1], self.batch_shape)
        (start, options), pairs = self._flat(shape), array_module(value).broadcast_to(value, (*shape, 2))
        known, (times, upper) = options.pop("known"), pairs.reshape(-1, 2).T
        return trial_log_densities(self.model, Passage(start, **options), times, upper, known).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw trials.

        Args:
            key: A JAX random key.
            sample_shape: Of the independent draws.

        Returns:
            An array in that shape, then the batch's, and a last axis of two.

        Raises:
            ValueError: If a start is outside the domain.

        Example:
            >>> import jax, jaxbridge as jb
            >>> from jaxbridge.numpyro import PassageTrials
            >>> PassageTrials(jb.models.DriftDiffusion(), 0.0).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        start, options = self._flat(self.batch_shape)
        trials = simulate_passage(key, self.model, start, num_samples=int(np.prod(sample_shape)), **options)
        return jnp.moveaxis(jnp.stack(trials, -1), -2, 0).reshape(self.shape(sample_shape))


class _Seen:
    """How the state is seen. It holds functions, so it belongs to the pytree's structure."""

    def __init__(self, observation: Any, initial: Any) -> None:
        self.observation, self.initial = observation, initial


class _Anything(constraints.Constraint):
    def __init__(self, axes: int) -> None:
        self.axes = axes

    @property
    def event_dim(self) -> int:
        return self.axes

    def __call__(self, value: Any) -> Array:
        return jnp.ones(jnp.shape(value)[: jnp.ndim(value) - self.axes], bool)

    def tree_flatten(self) -> tuple[Any, ...]:
        return (), ((), {"axes": self.axes})
