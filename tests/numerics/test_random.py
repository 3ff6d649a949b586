import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbridge._numerics import elementary, random
from jaxbridge._numerics.diagnostics import effective_sample_size, r_hat
from jaxbridge._numerics.rejection import first_successes

pytestmark = pytest.mark.oldest
SEED = np.array([1, 2], np.uint32)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for threefry2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(map(int, random.threefry(jnp.array(key, jnp.uint32), *jnp.array(counter, jnp.uint32)))) == expected


def test_normals_are_independent_with_whole_tails():
    count = 4_000_000
    pairs = np.asarray(jax.jit(lambda seed: random.normal_pairs(seed, 0, (count,)))(SEED))
    for part in (pairs.real, pairs.imag):
        assert stats.kstest(part[:500_000], "norm").pvalue > 1e-4
        expected = 2 * count * stats.norm.sf(4)
        assert abs(np.sum(np.abs(part) > 4) - expected) < 4 * np.sqrt(expected)
    for one, other in [
        (pairs.real, pairs.imag),
        (pairs.real**2, pairs.imag**2),
        (pairs.real[1:], pairs.real[:-1]),
    ]:
        assert abs(np.corrcoef(one, other)[0, 1]) < 4 / np.sqrt(count)


def test_the_short_elementary_functions_are_exact_to_rounding():
    chances = np.concatenate([np.geomspace(2.0**-33, 0.9, 10000), 1 - np.geomspace(1e-7, 0.1, 100)]).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(elementary.minus_two_log)(chances), -2 * np.log(chances.astype(float)), rtol=4e-7
    )
    powers = -np.geomspace(1e-9, 100, 10000, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(elementary.small_power_of_two)(powers), 2.0 ** powers.astype(float), rtol=4e-7)
    assert (elementary.small_power_of_two(jnp.array([-np.inf, -1e30, np.nan])) < 1e-30).all()
    angles = np.linspace(-np.pi / 2, np.pi / 2, 10001, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(elementary.cosine_and_sine)(angles), [np.cos(angles), np.sin(angles)], atol=4e-7)


def test_a_derived_seed_is_threefry_of_its_index():
    for index in np.array([0, 7, 2**31], np.uint32):
        assert np.array_equal(random.derive(SEED, index), random.threefry(jnp.asarray(SEED), index, random._DERIVED))


def test_exponential_pairs_are_independent():
    one, other = jax.jit(lambda seed: random.exponential_pairs(seed, 0, (100_000,)))(SEED)
    assert min(stats.kstest(draws, "expon").pvalue for draws in (one, other, 2 * np.minimum(one, other))) > 1e-4


def test_bulk_rejection_counts_geometric_tries_and_gives_up_only_the_hopeless():
    size, chances = 5000, jnp.array([0.5, 0.0, 0.02])

    def attempt(seed, slots):
        draws = random.uniforms(seed, 0, slots.shape)
        return draws <= chances[slots // size], draws

    def run(seed):
        return first_successes(
            seed, attempt, lambda draws, lanes, _: draws[lanes], jnp.zeros(3 * size), size, 5000, 256
        )

    rows, tries, succeeded = (np.asarray(x).reshape(3, size) for x in jax.jit(run)(SEED))
    assert succeeded.all(1).tolist() == [True, False, True] and not succeeded[1].any()
    for group, chance in [(0, 0.5), (2, 0.02)]:
        assert abs(tries[group].mean() * chance - 1) < 4 * np.sqrt((1 - chance) / size)
        assert stats.kstest(rows[group] / chance, "uniform").pvalue > 1e-4


def test_a_quota_fills_the_first_slots_of_each_group():
    def attempt(seed, slots):
        return random.uniforms(seed, 0, slots.shape) < 0.3, slots

    def run(quota):
        return first_successes(
            SEED, attempt, lambda slots, lanes, _: slots[lanes], jnp.full(300, -1), 100, 999, 64, quota
        )

    rows, tries, succeeded = jax.jit(run)(jnp.int32(37))
    wanted = np.arange(300) % 100 < 37
    assert np.array_equal(rows, np.where(wanted, np.arange(300), -1))
    assert np.array_equal(succeeded, wanted) and np.array_equal(tries > 0, wanted)


def test_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((2000, 64))
    for t in range(1, len(noise)):
        noise[t] = 0.6 * noise[t - 1] + 0.8 * noise[t]
    assert effective_sample_size(noise.T) == pytest.approx(noise.size * 0.4 / 1.6, rel=0.08)
    assert r_hat(noise.T) < 1.01 < 1.1 < r_hat(noise.T + np.arange(64)[:, None] % 2)


@pytest.mark.parametrize("length", [3, 4, 37, 64])
def test_diagnostics_ignore_what_lies_beyond_the_length(length):
    chains = np.random.default_rng(0).standard_normal((2, 8, 64)).cumsum(-1).astype(np.float32)
    padded = np.where(np.arange(64) < length, chains, np.nan)
    for diagnostic in (effective_sample_size, r_hat):
        np.testing.assert_allclose(jax.jit(diagnostic)(padded, length), diagnostic(chains[..., :length]), rtol=1e-4)


@pytest.mark.parametrize("key", [jax.random.key(7), jax.random.key(2**31 - 1), jax.random.key(7, impl="rbg")])
def test_the_host_derives_the_seeds_that_a_program_does(key):
    assert np.array_equal(seed := random.seed_of(key), jax.jit(random.seed_of)(key))
    assert np.array_equal(
        random.derive(seed, np.arange(3)), jax.jit(jax.vmap(random.derive, (None, 0)))(seed, np.arange(3))
    )
