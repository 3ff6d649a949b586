"""A model as tables on an even grid in Lamperti space, where its diffusion coefficient is one.

Exact samplers and likelihoods read these tables instead of the user's functions. That centres and
scales every model alike, makes a neural drift as cheap as a linear one, and lets models share
compiled kernels. The tables are differentiable in the parameters.
"""

from .._numerics import find_cell, hermite, integrate, linear, running_sum, take
from .._runtime import Array, constant, float_type, hybrid, record, static, with_ends, xp
from .._sde import Model, is_additive
from .coefficients import coefficients_at, integrands, sigma_at
from .window import Window

CHART_CELLS = 2048


@record
class Chart:
    """Tables at y = 0, spacing, 2 spacing, ..., where y is the Lamperti distance from the lower edge."""

    spacing: Array
    states: Array
    drift: Array
    potential: Array
    log_speed: Array  # of the speed density in y, up to a constant
    walls: Array
    dimensions: Array  # near each wall, the process is a Bessel process of this dimension
    jumps: Array  # the lowest and highest y where a coefficient jumps; reversed infinities if none does
    mesh: Array
    mesh_positions: Array
    mesh_log_scale: Array  # minus the log scale density
    additive: bool = static()

    @property
    def span(self) -> Array:
        return self.spacing * (len(self.states) - 1)

    def read(self, table: Array, y: Array) -> Array:
        return linear(table, y * (1 / self.spacing))

    def state_at(self, y: Array) -> Array:
        if self.additive:
            return self.states[0] + y * ((self.states[-1] - self.states[0]) / self.span)
        return self.read(self.states, y)

    def state_near_walls(self, y: Array) -> Array:
        """Like `state_at`, but by power laws in the two cells at each wall, where mass may pile up."""
        state = self.state_at(y)
        if self.additive:
            return state
        sides = zip(self.walls, (y, self.span - y), (self.states[:3], self.states[:-4:-1]), strict=True)
        for wall, distance, (edge, first, second) in sides:
            power = xp.log2((second - edge) / (first - edge))
            near = wall & (distance < 2 * self.spacing) & (power > 1)
            state = xp.where(near, edge + (first - edge) * xp.abs(distance / self.spacing) ** power, state)
        return state

    @property
    def has_jump(self) -> Array:
        return self.jumps[0] <= self.jumps[1]

    def resolves(self, y: Array, duration: Array) -> Array:
        """Whether the tables are fine enough, around `y`, for a bridge of this duration."""
        index = xp.clip((y / self.spacing).astype(xp.int32), 0, len(self.states) - 3)
        root = xp.sqrt(duration)
        curvature = xp.abs(take(xp.diff(self.potential, 2), index)) * duration / 8
        # The second difference of a rounded table is noise, so the state's curvature is taken over many cells.
        wide = 8 * self.spacing
        below, here, above = (self.state_at(xp.clip(y, wide, self.span - wide) + k * wide) for k in (-1, 0, 1))
        warp = self.spacing * xp.abs(above - 2 * here + below) / (32 * xp.maximum(above - below, 1e-37))
        rounding = self.span * xp.finfo(float_type()).eps
        return ((self.spacing < root / 64) | (curvature < 0.01)) & (warp + rounding < 0.003 * root)


@hybrid
def make_chart(model: Model, window: Window, *, cells: int = CHART_CELLS) -> Chart:
    mesh = window.mesh
    lengths, rises = integrate(lambda x: integrands(model, x), mesh[:-1], xp.diff(mesh))
    positions, log_scale = running_sum(xp.stack([lengths, rises]))
    spacing = positions[-1] / cells
    additive = is_additive(model)
    if additive:
        states = xp.linspace(mesh[0], mesh[-1], cells + 1)
    else:
        inner = hermite(spacing * xp.arange(1, cells), positions, mesh, sigma_at(model, mesh))
        states = xp.concatenate([mesh[:1], xp.clip(inner, mesh[0], mesh[-1]), mesh[-1:]])

    # The coefficients may be singular on a wall, so its node repeats the next one.
    regular = with_ends(states, *xp.where(window.walls, states[xp.array([1, -2])], states[xp.array([0, -1])]))
    *_, drift, potential = coefficients_at(model, regular)
    # y mu(y) tends to (dimension - 1) / 2 at a wall; extrapolate it in y^2.
    one, two = (2 * k * spacing * xp.stack([drift[k], -drift[-1 - k]]) for k in (1, 2))
    dimensions = 1 + (4 * one - two) / 3
    quadrature = mesh, positions, log_scale
    log_speed = _located(model, *quadrature, regular)[1]
    jumps = _jumps(*constant((spacing, states, drift, log_speed)))
    return Chart(spacing, states, drift, potential, log_speed, window.walls, dimensions, jumps, *quadrature, additive)


def _jumps(spacing: Array, states: Array, drift: Array, log_speed: Array) -> Array:
    """Autodiff sees no jump, so the potential would miss it. In a table it is one step unlike its neighbours."""
    steps = xp.diff(xp.stack([drift * (spacing * (len(states) - 1)) / 5, log_speed]))
    before, here, after = steps[:, :-4], steps[:, 2:-2], steps[:, 4:]
    rounding = 16 * xp.finfo(float_type()).eps * xp.abs(states[2:-3]) / xp.diff(states)[2:-2]
    allowed = 0.01 + 4 * xp.abs(after - before) + (rounding + 0.01) * (xp.abs(after) + xp.abs(before))
    # By a wall the drift is singular.
    jumped = xp.any(xp.abs(here - (before + after) / 2) > allowed, axis=0)[6:-6]
    places = (xp.arange(len(jumped)) + 8.5) * spacing
    return xp.stack([xp.min(places, where=jumped, initial=xp.inf), xp.max(places, where=jumped, initial=-xp.inf)])


def _located(model: Model, mesh: Array, positions: Array, log_scale: Array, x: Array) -> tuple[Array, Array]:
    cell = find_cell(mesh, x)
    length, rise = integrate(lambda x: integrands(model, x), mesh[cell], x - mesh[cell])
    return xp.clip(positions[cell] + length, 0, positions[-1]), log_scale[cell] + rise - xp.log(sigma_at(model, x))


def locate(model: Model, chart: Chart, x: Array) -> tuple[Array, Array]:
    """The position y of each state, and the log speed density in y there, by quadrature."""
    return _located(model, chart.mesh, chart.mesh_positions, chart.mesh_log_scale, x)


def moves(model: Model, chart: Chart, ends: Array, change: Array) -> tuple[Array, Array, Array]:
    """For moves from `ends[0]` to `ends[1]`: where each begins in y, its length, and its rise in log speed.

    `change` is their difference, taken before the ends were rounded.
    """
    positions, log_speed = locate(model, chart, ends)
    # A small move is integrated by itself: as a difference it would drown in rounding.
    cells = find_cell(chart.mesh, ends)
    small = xp.abs(cells[1] - cells[0]) <= 2
    length, rise = integrate(lambda x: integrands(model, x), ends[0], xp.where(small, change, 0))
    sigma = sigma_at(model, ends)
    rise = xp.where(small, rise - xp.log(sigma[1] / sigma[0]), log_speed[1] - log_speed[0])
    return positions[0], xp.where(small, length, positions[1] - positions[0]), rise
