"""Hard shapes and scales get the right posterior with default settings, or a named error."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_lift
from pymc_lift import ImproperPosteriorError, InfeasibleError, LiftedProximal
from tests.models import QUIET
from tests.montecarlo import assert_follows, assert_same_law, flat, quadrature_draws
from tests.problems import flux_polytope, longley, rotation

TURN = rotation(4)
UNIFORM, NORMAL = stats.uniform(), stats.norm()


def in_kernel(draws=4000):
    return pymc_lift.sample(draws, 1000, 2, cores=1, random_seed=1, **QUIET)


def in_pymc(draws=2000):
    return pm.sample(draws, step=LiftedProximal(), chains=2, cores=1, random_seed=1, **QUIET)


both_ways = pytest.mark.parametrize("run", [in_kernel, in_pymc])


def sound(result):
    assert result.sample_stats["diverging"].values.mean() < 0.002
    return result


def require(name, condition):
    pm.Potential(name, pt.switch(pt.all(condition), 0, -np.inf))


@both_ways
def test_widths_from_tiny_to_huge(run):
    widths = np.array([1e-10, 1e-4, 1.0, 1e8])
    with pm.Model():
        pm.Uniform("box", widths, 2 * widths)
        pm.Laplace("kink", 0, widths)
        x = pm.Flat("x", shape=4)
        pm.Normal("y", TURN @ (x / widths), observed=np.zeros(4))
        shares = pm.HalfFlat("shares", shape=4)
        require("budget", (shares / widths).sum() <= 1)
        result = sound(run())
    assert_follows(flat(result, "box") / widths - 1, UNIFORM)
    assert_follows(flat(result, "kink") / widths, stats.laplace())
    assert_follows(flat(result, "x") / widths, NORMAL)
    assert_follows(flat(result, "shares") / widths, stats.beta(1, 4))


@pytest.mark.parametrize("signed", [False, True])
def test_longleys_collinear_columns(signed):
    design, y = longley()
    length = np.linalg.norm(design, axis=0)
    q, r = np.linalg.qr(design / length)
    white = np.random.default_rng(0).normal(size=(100_000, 7))
    exact = linalg.solve_triangular(r, (y @ q + 300 * white).T).T / length
    with pm.Model():
        beta = pm.Flat("beta", shape=7)
        pm.Normal("y", design @ beta, 300, observed=y)
        if signed:
            require("signs", beta[1:3] >= 0)
            exact = exact[(exact[:, 1:3] >= 0).all(axis=1)]
        draws = flat(sound(in_kernel()), "beta")
    # The second map shows the narrow directions, which no single coefficient does.
    views = np.hstack([np.eye(7), (r * length).T])
    assert_same_law(draws @ views, exact @ views)


@both_ways
def test_a_posterior_a_million_widths_from_the_start(run):
    with pm.Model():
        pm.Normal("y", pm.Laplace("pulled", 0, 1), observed=1e6)
        pm.Laplace("z", pm.Flat("kinked"), 1, observed=-1e6)
        walled = TURN @ pm.Flat("walled", shape=4)
        require("box", (walled >= 1e6) & (walled <= 1e6 + 1))
        result = sound(run())
    assert_follows(flat(result, "pulled") - (1e6 - 1), NORMAL)
    assert_follows(flat(result, "kinked") + 1e6, stats.laplace())
    assert_follows(flat(result, "walled") @ TURN.T - 1e6, UNIFORM)


@both_ways
def test_a_constraint_ten_widths_into_the_tail(run):
    with pm.Model():
        require("tail", TURN[0] @ pm.Normal("x", shape=4) >= 10)
        turned = flat(sound(run()), "x") @ TURN.T
    assert_follows(turned[:, 0], stats.truncnorm(10, np.inf))
    assert_follows(turned[:, 1:], NORMAL)


def test_duplicate_redundant_and_zero_rows():
    rows = np.vstack(
        [TURN[[0] * 20], 3 * TURN[:2], TURN[:2], [TURN[0] + TURN[1]], np.zeros((2, 4))]
    )
    bound = np.array([0.5] * 20 + [1.5, 0, 7, 1e-9, 0.5, 0, 1])
    with pm.Model():
        require("rows", rows @ pm.Normal("x", shape=4) <= bound)
        draws = flat(sound(in_kernel()), "x")
    exact = np.random.default_rng(0).normal(size=(100_000, 4))
    assert_same_law(draws, exact[(exact @ rows.T <= bound).all(axis=1)])


@both_ways
def test_a_thin_sliver(run):
    widths = np.array([1e-9, 1e-5, 1, 10])
    with pm.Model():
        turned = TURN @ pm.Flat("x", shape=4)
        require("sliver", (turned >= 1) & (turned <= 1 + widths))
        draws = flat(sound(run()), "x")
    assert_follows((draws @ TURN.T - 1) / widths, UNIFORM)


@pytest.mark.parametrize("angle", [1e-3, 1e-8])
@pytest.mark.parametrize("is_round", [False, True])
def test_a_sharp_cone(angle, is_round):
    with pm.Model():
        turned = TURN @ pm.Normal("x", shape=4)
        across = pt.sqrt((turned[1:] ** 2).sum()) if is_round else pt.abs(turned[1:])
        require("cone", across <= angle * turned[0])
        draws = flat(sound(in_kernel(16_000)), "x")
    # The radius is that of the prior. The direction is uniform, to second order in the angle.
    assert_follows(np.linalg.norm(draws, axis=1), stats.chi(4))
    slopes = draws @ TURN[1:].T / (angle * draws @ TURN[:1].T)
    assert_follows((slopes + 1) / 2, stats.beta(2, 2) if is_round else UNIFORM)


def test_infinite_bounds():
    lower, upper = np.array([-np.inf, 0, -np.inf, -1]), np.array([np.inf, np.inf, 1, 2])
    with pm.Model():
        x = pm.Normal("x", shape=4)
        require("bounds", (x >= lower) & (x <= upper))
        pm.TruncatedNormal("truncated", 0, 1, lower=lower, upper=upper)
        result = sound(in_kernel())
    for name in ("x", "truncated"):
        assert_follows(stats.truncnorm(lower, upper).cdf(flat(result, name)), UNIFORM)


@both_ways
def test_a_single_point(run):
    with pm.Model():
        x = pm.Normal("x", shape=3)
        require("floor", x >= [0.5, 0.25, 0.25])
        require("total", x.sum() <= 1)
        assert (flat(run(20), "x") == [0.5, 0.25, 0.25]).all()


@both_ways
def test_one_dimension(run):
    with pm.Model():
        x = pm.Laplace("x", 0, 1)
        pm.Normal("y", x, 1, observed=0.5)
        require("floor", x >= -0.5)
        draws = flat(sound(run()), "x")
    density = lambda x: -np.abs(x[:, 0]) - (x[:, 0] - 0.5) ** 2 / 2
    assert_same_law(draws, quadrature_draws(density, [(-0.5, 8)], np.random.default_rng(0)))


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(2, 12)), np.array([3.0, -1.0])
    with pm.Model():
        pm.Normal("y", design @ pm.Laplace("beta", 0, 0.5, shape=12), 0.5, observed=y)
        draws = flat(sound(in_kernel()), "beta")
    prior = rng.laplace(0, 0.5, (1_000_000, 12))
    accepted = 2 * ((prior @ design.T - y) ** 2).sum(axis=1) < rng.exponential(size=len(prior))
    assert_same_law(draws, prior[accepted])


def separable(prior):
    dose = np.linspace(-2, 3, 30)
    pm.Bernoulli("y", logit_p=prior("intercept") + prior("slope") * dose, observed=dose > 0.4)
    return np.column_stack([np.ones(30), dose]) * np.where(dose > 0.4, -1, 1)[:, None]


@pytest.mark.parametrize("width", [3.0, 1000.0])
def test_separable_data_under_a_proper_prior(width):
    with pm.Model():
        signed = separable(lambda name: pm.Normal(name, 0, width))
        result = sound(in_kernel())

    def density(beta):
        return -np.logaddexp(0, beta @ signed.T).sum(axis=1) - (beta**2).sum(axis=1) / width**2 / 2

    bounds = [(-3 * width, width), (0, 6 * width)]
    exact = quadrature_draws(density, bounds, np.random.default_rng(0))
    assert_same_law(np.hstack([flat(result, "intercept"), flat(result, "slope")]), exact)


def test_the_flux_polytope_agrees_with_hopsy():
    import hopsy

    stoichiometry, lower, upper = flux_polytope()
    with pm.Model():
        flux = pm.Uniform("flux", lower, upper)
        require("balance", pt.eq(stoichiometry @ flux, 0))
        draws = flat(sound(in_kernel()), "flux")
    assert np.abs(draws @ stoichiometry.T).max() < 1e-9
    assert ((lower <= draws) & (draws <= upper)).all()

    problem = hopsy.Problem(np.vstack([np.eye(95), -np.eye(95)]), np.append(upper, -lower))
    problem = hopsy.round(hopsy.add_equality_constraints(problem, stoichiometry, np.zeros(72)))
    start = hopsy.compute_chebyshev_center(problem)
    chain = hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal, start)
    theirs = hopsy.sample(chain, hopsy.RandomNumberGenerator(1), 8200, thinning=200)[1][0, 200:]
    moving = theirs.std(axis=0) > 1e-7
    assert not draws[:, ~moving].any()
    assert_same_law(draws[:, moving], theirs[:, moving])


def flat_direction():
    total = pm.Flat("a") + pm.Flat("b") + pm.Normal("idle")
    pm.Normal("y", total, observed=[1.0, 2.0, 3.0, 4.0])


def dummy_trap():
    groups = np.arange(300) % 3
    mean = pm.Flat("a") + pm.Flat("b", shape=3)[groups] + pm.Flat("idle") * np.arange(300)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.sin(np.arange(300)))


def open_set():
    require("wedge", pm.HalfFlat("a") <= pm.Flat("b") + pm.Uniform("idle"))


def open_cone():
    require("cone", pt.sqrt((pm.Flat("a", shape=3) ** 2).sum()) <= pm.Flat("b"))
    pm.Normal("idle")


@both_ways
@pytest.mark.parametrize(
    ("build", "names"),
    [
        (flat_direction, "'a', 'b'"),
        (dummy_trap, "'a', 'b'"),
        (open_set, "('a', )?'b'"),
        (open_cone, "('a', )?'b'"),
        (lambda: separable(pm.Flat), "'intercept', 'slope'"),
    ],
)
def test_an_improper_posterior_names_its_variables(run, build, names):
    with pm.Model():
        build()
        with pytest.raises(ImproperPosteriorError, match=f"improper: {names} can"):
            run()


@both_ways
def test_an_empty_set_names_its_constraints(run):
    with pm.Model():
        shares = pm.Dirichlet("shares", np.ones(3))
        require("idle", pm.Normal("x") <= 1)
        require("floors", shares >= 0.4)
        with pytest.raises(InfeasibleError, match="satisfies 'floors', 'shares':"):
            run()


CAPPED = """
import resource
import numpy as np, pymc as pm, pymc_lift, pytensor.tensor as pt
from scipy import sparse
from pymc_lift import convex

with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

def draws():
    pm.Normal("x", shape=1000)
    pymc_lift.sample(10**8, progressbar=False)

def cumulative_sums():
    pm.Normal("y", pt.cumsum(pm.Normal("x", shape=100_000)), observed=np.zeros(100_000))
    pymc_lift.LiftedProximal()

def centring():
    x = pm.Normal("x", shape=100_000)
    pm.Potential("spread", -abs(x - x.mean()).sum())
    pymc_lift.LiftedProximal()

def equalities():
    x = pm.Normal("x", shape=60_000)
    pm.Potential("chain", pt.switch(pt.all(pt.eq(x[:-2] + x[1:-1] + x[2:], 1)), 0, -np.inf))
    pymc_lift.sample(10, progressbar=False)

def custom_set():
    K = convex.CustomSet(project=convex.L2Ball().project)
    pymc_lift.sample_target(dim=100_000, K=K, draws=10, progressbar=False)

for case in (draws, cumulative_sums, centring, equalities, custom_set):
    try:
        with pm.Model():
            case()
    except pymc_lift.TooLargeError:
        print(case.__name__, flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_past_the_size_limits_nothing_is_allocated():
    command = [sys.executable, "-c", CAPPED]
    child = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert len(child.stdout.split()) == 5, child.stdout + child.stderr[-2000:]
