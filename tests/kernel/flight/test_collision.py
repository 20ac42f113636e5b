"""Loops over lanes against the same arithmetic in NumPy."""

import numba
import numpy as np
import pytest

from pymc_lift import convex as cx
from pymc_lift.convex.calculus import assemble
from pymc_lift.convex.lifting.faces import map_direction, map_face, map_walls
from pymc_lift.convex.lifting.packing import Packing
from pymc_lift.kernel.flight.billiard import ball as balls
from pymc_lift.kernel.flight.billiard.ball import BACK_OFF, add_in_play
from pymc_lift.kernel.flight.billiard.collision import (
    hit_kinked_face,
    hit_plain_face,
    hit_wall,
    nearest_wall,
)
from pymc_lift.kernel.flight.billiard.kinks import reset_slopes, write_slopes
from pymc_lift.kernel.flight.billiard.reflection import bounce_off_wall
from pymc_lift.kernel.flight.billiard.responses import WallTable

DIM = 5
COUNTS = [1, 7, 8, 9, 64, 131]


@numba.njit
def map_velocity(ball):
    map_direction(ball.problem, ball.point.velocity, ball.faces)


def ball_at_zero(velocity, f=None, K=None):
    target = assemble(DIM, f, None, K)
    problem = Packing(target).problem
    ball = balls.ball(problem, problem.faces, WallTable(), 1, np.zeros(1))
    ball.point.velocity[:DIM] = velocity
    map_velocity(ball)
    map_walls(problem, ball.point.state)
    for face in problem.faces:
        map_face(face, ball.point.state)
    return ball


def first_wall(ball, limit):
    return hit_wall(ball, nearest_wall(ball), limit)


@pytest.mark.parametrize("count", COUNTS)
def test_the_first_wall(count):
    rng = np.random.default_rng(count)
    normals, bounds = rng.standard_normal((count, DIM)), rng.uniform(0.1, 2, count)
    for velocity in rng.standard_normal((20, DIM)):
        speeds = normals @ velocity
        times = np.where(speeds > 0, bounds / speeds, np.inf)
        expected = (times.argmin(), times.min() - BACK_OFF) if times.min() < 1 else (-1, 1.0)
        ball = ball_at_zero(velocity, K=cx.HalfSpaces(normals, bounds))
        assert first_wall(ball, 1.0) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("count", COUNTS)
def test_a_bounce_moves_mirrors_and_finds_the_next_wall(count):
    rng = np.random.default_rng(count)
    normals, velocity = rng.standard_normal((count, DIM)), rng.standard_normal(DIM)
    normals[0] = velocity
    ball = ball_at_zero(velocity, cx.Quadratic(), cx.HalfSpaces(normals, 1.0))
    wall, time = first_wall(ball, 1e3)
    state, normal = ball.point.state + time * ball.point.velocity, normals[wall]
    assert bounce_off_wall(ball, wall, time) == nearest_wall(ball)
    np.testing.assert_allclose(ball.point.state, state, atol=1e-12)
    mirrored = velocity - 2 * (normal @ velocity) / (normal @ normal) * normal
    expected = ball_at_zero(mirrored, cx.Quadratic(), cx.HalfSpaces(normals, 1.0)).point.velocity
    np.testing.assert_allclose(ball.point.velocity, expected, atol=1e-12)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_nan_of_either_sign_is_no_wall(sign):
    """Processors differ in the sign that they give a NaN."""
    ball = ball_at_zero(np.arange(1.0, DIM + 1), K=cx.Box(upper=1))
    ball.point.velocity[ball.problem.wall_start] = np.copysign(np.nan, sign)
    assert first_wall(ball, 1.0)[0] == DIM - 1


def test_a_wall_that_is_touched_is_hit_at_once_or_left():
    ball = ball_at_zero(1e12 * np.ones(DIM), K=cx.Box(upper=[1, 1, 0, 1, 1]))
    assert first_wall(ball, 1.0) == (2, 0.0)
    assert first_wall(ball_at_zero(-np.ones(DIM), K=cx.Box(upper=0)), 1.0) == (-1, 1.0)


@pytest.mark.parametrize("count", COUNTS)
def test_the_ball_lands_on_a_parabola(count):
    rng = np.random.default_rng(count)
    maps = [(rng.standard_normal((count, DIM)), rng.standard_normal(count)) for _ in range(2)]
    f = cx.Sum(cx.Term(cx.Quadratic(), *maps[0], 0.7), cx.Term(cx.Total(), *maps[1], 1.3))
    ball = ball_at_zero(rng.standard_normal(DIM), f)
    ball.point.levels[0] = f.value(np.zeros(DIM)) + 1.0
    time = hit_plain_face(ball, 0, 1e3) + BACK_OFF
    expected = ball.point.state + time * ball.point.velocity
    add_in_play(ball, time, ball.point.velocity, ball.point.state)
    np.testing.assert_allclose(ball.point.state, expected, atol=1e-12)
    assert f.value(ball.point.state[:DIM]) == pytest.approx(ball.point.levels[0], rel=1e-10)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("alike", [False, True])
def test_the_ball_lands_on_a_kinked_face_with_its_slopes(count, alike):
    rng = np.random.default_rng(count)
    matrix, offset = rng.standard_normal((count, DIM)), 0.3 * rng.standard_normal(count)
    weight = 0.5 if alike else rng.uniform(0.1, 1, count)
    f = cx.Sum(cx.Term(cx.L1Norm(weight), matrix, offset), cx.Term(cx.Hinge(), matrix, -offset))
    ball = ball_at_zero(rng.standard_normal(DIM), f)
    ball.point.levels[0], ball.reaches[0] = f.value(np.zeros(DIM)) + 0.2 * count, 0.05
    point = hit_kinked_face(ball, 0, 1e3) * ball.point.velocity[:DIM]
    assert f.value(point) == pytest.approx(ball.point.levels[0], rel=1e-7)
    reset_slopes(ball.kinks, term := ball.faces[0].terms[0])
    write_slopes(ball.kinks, term)
    np.testing.assert_array_equal(term.oracle.slope, weight * np.sign(matrix @ point + offset))
