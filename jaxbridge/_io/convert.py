"""Results for ArviZ and pandas."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._bridges import Bridges
from .._inference import Fit, Fits, Posterior
from .._sde import entry_name, named_values


def to_arviz(result: Bridges | Posterior) -> Any:
    """Hand chains over to ArviZ, for its diagnostics and plots. It needs the `arviz` extra.

    Args:
        result: A `Posterior`, or unweighted `Bridges`, which become the variable "path".

    Returns:
        ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), with the group `posterior`.

    Raises:
        ImportError: If ArviZ is not installed.
        ValueError: For any other result.

    Example:
        >>> import jax, jaxbridge as jb
        >>> bridges = jb.sample_bridges(jax.random.key(0), jb.models.OrnsteinUhlenbeck(), 0.0, 1.0, 1.0)
        >>> list(jb.to_arviz(bridges).posterior.data_vars)
        ['path']
    """
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    if isinstance(result, Posterior):
        draws = result.samples
    elif isinstance(result, Bridges) and result.log_weights is None:
        batch_axes = result.status.ndim - 1
        draws = {"path": np.moveaxis(np.asarray(result.by_chain()), (batch_axes, batch_axes + 1), (0, 1))}
    else:
        raise ValueError(f"to_arviz takes a Posterior or unweighted Bridges, not this {type(result).__name__}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension)")  # many short chains are intended
        return (
            arviz.from_dict(posterior=draws)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": draws})
        )


def to_pandas(result: Fit | Fits | Posterior) -> pd.DataFrame:
    """A fit's estimates, or a posterior's draws, as a table.

    Args:
        result: A `Fit`, `Fits` or a `Posterior`.

    Returns:
        A DataFrame. For a fit it has a row for each parameter, with its standard error and 95 % limits. For a posterior
        it has a column for each, and is indexed by chain and draw. For `Fits` it has a row for each series.

    Raises:
        ValueError: For any other result.

    Example:
        >>> import jax, numpy as np, jaxbridge as jb
        >>> key, model, times = jax.random.key(0), jb.models.OrnsteinUhlenbeck(1.0, 2.0, 0.5), np.arange(500) / 4
        >>> values = jb.simulate(key, model, 2.0, times)[0]
        >>> list(jb.to_pandas(jb.fit(key, model, times, values)).columns)
        ['estimate', 'standard_error', 'lower', 'upper', 'fixed']
    """
    if isinstance(result, Posterior):
        columns = {
            entry_name(name, index): samples[(..., *index)].ravel()
            for name, samples in result.samples.items()
            for index in np.ndindex(samples.shape[2:])
        }
        shape = next(iter(result.samples.values())).shape[:2]
        return pd.DataFrame(columns, pd.MultiIndex.from_product(list(map(range, shape)), names=["chain", "draw"]))
    if isinstance(result, Fits):
        return pd.DataFrame(result._columns() | {"message": result.messages}, pd.Index(result.labels, name="series"))
    if not isinstance(result, Fit):
        raise ValueError(f"to_pandas takes a Fit or a Posterior, or Fits, not {type(result).__name__}.")
    table = pd.DataFrame(
        {"estimate": named_values(result.params), "standard_error": named_values(result.standard_errors)}
    )
    table = table.join(pd.DataFrame(result.confidence_intervals(), ["lower", "upper"]).T)
    order = [*result.names, *table.index.difference(result.names)]
    return table.loc[order].assign(fixed=[name not in result.names for name in order]).rename_axis("parameter")
