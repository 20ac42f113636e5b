"""The flight: Hamiltonian motion in the lifted set, which is a ball bouncing under gravity.

A remainder acts by gradient kicks between legs of that motion. So may a smooth f, or what a
quadratic stand-in leaves of it. The flight then ends in a Metropolis test.
"""

import numpy as np
from numpy.random import Generator

from pymc_lift.convex.lifting.faces import face_gradient, face_value, map_direction, map_face
from pymc_lift.convex.lifting.lifted_set import LiftedSet, settle
from pymc_lift.convex.lifting.packed import CURVED, Face
from pymc_lift.convex.oracle import BOTH, SLOPE, VALUE
from pymc_lift.kernel.flight.billiard.coasting import Course, coast
from pymc_lift.kernel.flight.billiard.collision import Ball, add_in_play, take_tangent
from pymc_lift.kernel.flight.billiard.curved import Leg, curved_leg, fly_leg
from pymc_lift.kernel.flight.billiard.kinks import kinks, reset_slopes
from pymc_lift.kernel.flight.billiard.reflection import respond
from pymc_lift.kernel.flight.difference import Difference, difference, measure_stand_in
from pymc_lift.kernel.noise import fill_gaussian
from pymc_lift.kernel.state.remainder import Remainder, measure_remainder
from pymc_lift.native.compiler import compiled
from pymc_lift.native.linear import add, clear, copy, dot
from pymc_lift.native.memory import aligned_vectors
from pymc_lift.native.records import Record, Vector, call

# A flight is lost past the cap on bounces, and diverges when its energy blows up, as in NUTS.
LANDED, REJECTED, LOST, DIVERGED = 0, 1, 2, 3
MAX_LEGS = 1024
_BLOWN_UP = 1000.0


class Flight(Record):
    """A flight's settings, and how the latest one went.

    ``slopes[k]`` is the usual length of face k's subgradient, which sets its gravity. ``kick``
    is the longest time between kicks, or zero for none, and ``leg_time`` the time that was
    taken. ``kinetic`` is the energy of the launch, and ``error`` what the flight added to it.
    """

    course: Course
    lifted: LiftedSet
    remainder: Remainder
    difference: Difference
    has_stand_in: bool
    leg: Leg
    fly_leg: int
    slopes: Vector
    kick: float
    max_legs: int
    leg_time: float
    kinetic: float
    error: float
    acceptance: float


def flight(
    lifted: LiftedSet, rest: Remainder, faces: list[Face], max_bounces: int, hits: np.ndarray
) -> Flight:
    """Allocate a flight that bounces off ``faces``. If they lack the last, that acts by kicks."""
    problem, size = lifted.problem, lifted.state.size
    kicks_f = faces != problem.faces
    state, velocity, push = aligned_vectors(3, size)
    levels, rates, pulls, planes, tilts, reaches, signs, slopes, squares, counts = np.zeros(
        (10, lifted.values.size)
    )
    ball = Ball(
        problem=problem,
        faces=faces,
        size=problem.faces[-1].terms[0].start if kicks_f else size,
        state=state,
        velocity=velocity,
        levels=levels,
        rates=rates,
        pulls=pulls,
        planes=planes,
        tilts=tilts,
        reaches=reaches + np.inf,
        signs=signs,
        kinks=kinks(problem.faces, size),
        normal=aligned_vectors(1, problem.dim)[0],
        push=push,
    )
    course = Course(ball=ball, max_bounces=max_bounces, squares=squares, counts=counts, hits=hits)
    trip = Flight(course=course, lifted=lifted, remainder=rest, slopes=slopes, max_legs=MAX_LEGS)
    if kicks_f and len(faces) == len(problem.faces):
        trip.difference, trip.has_stand_in = difference(ball), True
    if rest.walls:
        trip.leg, trip.fly_leg = curved_leg(course, rest), fly_leg.address
    return trip


@compiled
def _launch(trip: Flight, state: Vector, pace: float, rng: Generator) -> None:
    """Start from a state and the lifted set's levels, with fresh velocities."""
    course = trip.course
    ball, problem = course.ball, course.ball.problem
    copy(state, ball.state)
    copy(trip.lifted.levels, ball.levels)
    if trip.has_stand_in:
        map_face(ball.faces[-1], ball.state)
        ball.levels[-1] = measure_stand_in(ball) + rng.standard_exponential()
    trip.kinetic = 0.5 * fill_gaussian(problem, 1.0, rng, ball.velocity[: problem.dim])
    map_direction(problem, ball.velocity[: ball.size], ball.faces)
    least = 14.0 / max(len(ball.faces) - problem.n_regions, 1)
    for k, face in enumerate(ball.faces):
        if k >= problem.n_regions:
            # Few dimensions need more gravity to mix the energy, and two faces share that work.
            # In many, it only adds bounces.
            slope, speed = trip.slopes[k], rng.standard_normal()
            gravity = pace * min(3.0 * slope, np.sqrt(0.3 * slope * slope + least))
            ball.reaches[k] = 4.0 / (pace * slope)
            ball.rates[k], ball.pulls[k] = gravity * speed, gravity * gravity
            trip.kinetic += 0.5 * speed * speed
        if not face.kinked:
            take_tangent(ball, k, 0.0)
        for term in face.terms:
            copy(term.response.usual_slope, term.response.slope)
            copy(term.response.usual_push, term.response.push)
            if face.kinked and term.shape == CURVED:
                reset_slopes(ball.kinks, term)
    course.bounces = 0
    clear(course.squares)
    clear(course.counts)


@compiled
def _force(trip: Flight, state: Vector, gradient: Vector, wants: int) -> float:
    """Put what acts by kicks in the ball's normal and push. Return f, if that is part of it."""
    ball, value = trip.course.ball, 0.0
    if len(ball.faces) < len(ball.problem.faces):
        face = ball.problem.faces[-1]
        value = face_value(ball.problem, face, state, wants)
        face_gradient(face, ball.normal)
    else:
        clear(ball.normal)
    add(1.0, gradient, ball.normal)
    respond(ball, ball.push)
    return value


@compiled
def _gain(ball: Ball, time: float) -> float:
    """Return the kinetic energy that a kick for this time would add."""
    return time * (0.5 * time * dot(ball.normal, ball.push) - dot(ball.normal, ball.velocity))


@compiled
def _move(trip: Flight, time: float) -> int:
    """Fly one leg, and return `LANDED` if it came to its end."""
    if not trip.fly_leg:
        return LANDED if coast(trip.course, time) else LOST
    trip.leg.time = time
    call(trip.fly_leg, trip.leg)
    return LANDED if trip.leg.completed else REJECTED


@compiled
def _fly_kicked(trip: Flight, legs: int) -> int:
    """Take leapfrog steps whose drifts are legs, and leave the change of energy in ``error``."""
    ball, lifted, rest, time = trip.course.ball, trip.lifted, trip.remainder, trip.leg_time
    problem, watched = ball.problem, len(rest.terms) > 0
    start = rest.held_value + _force(trip, ball.state, rest.held_gradient, BOTH)
    gained, lowest, highest = 0.0, 0.0, 0.0
    for leg in range(1, legs + 1):
        span = time if leg > 1 else 0.5 * time
        gained += _gain(ball, span)
        add_in_play(ball, -span, ball.push, ball.velocity)
        outcome = _move(trip, time)
        if outcome != LANDED:
            return outcome
        state, last = ball.state, leg == legs
        if last:
            if not settle(lifted, state):
                return LOST
            state = lifted.state
        elif len(ball.faces) < len(problem.faces):
            copy(problem.offset[ball.size :], state[ball.size :])
            map_face(problem.faces[-1], state)
        if not measure_remainder(rest, state):
            return DIVERGED
        value = _force(trip, state, rest.gradient, BOTH if watched or last else SLOPE)
        # Outside its domain, f leaves the slopes of an earlier point.
        if watched or last or value == np.inf:
            trip.error = gained + _gain(ball, 0.5 * time) + rest.value + value - start
            lowest, highest = min(lowest, trip.error), max(highest, trip.error)
            # The range of the energy is the same on the way back, so stopping here is exact.
            if not (abs(trip.error) < np.inf and highest - lowest < _BLOWN_UP):
                return DIVERGED if watched else REJECTED
    return LANDED


@compiled
def _fly_on_stand_in(trip: Flight, legs: int) -> int:
    """Kick in the middle of each leg, which takes no gradient at either end of the flight."""
    ball, rest, time = trip.course.ball, trip.difference, trip.leg_time
    error = measure_stand_in(ball) - face_value(ball.problem, rest.face, ball.state, VALUE)
    for leg in range(legs):
        if not coast(trip.course, time if leg else 0.5 * time):
            return LOST
        call(rest.pull, rest)
        respond(ball, ball.push)
        error += _gain(ball, time)
        if not (rest.defined and abs(error) < np.inf):
            return REJECTED
        add_in_play(ball, -time, ball.push, ball.velocity)
    if not coast(trip.course, 0.5 * time):
        return LOST
    if not settle(trip.lifted, ball.state):
        return REJECTED if trip.lifted.values[-1] == np.inf else LOST
    trip.error = error + trip.lifted.values[-1] - measure_stand_in(ball)
    return LANDED


@compiled
def fly(trip: Flight, state: Vector, duration: float, pace: float, rng: Generator) -> int:
    """Fly from a state, at which the remainder is held, and return the outcome.

    After `LANDED` the lifted set holds the new state. Any other outcome keeps the old one,
    which is exact because the reverse path ends in the same way. ``pace`` speeds up time.
    """
    _launch(trip, state, pace, rng)
    trip.leg_time, trip.error, trip.acceptance = duration / pace, 0.0, 0.0
    if not trip.kick:
        if not coast(trip.course, trip.leg_time):
            return LOST
        if not settle(trip.lifted, trip.course.ball.state):
            # Ending beyond a far wall is a Metropolis rejection.
            problem = trip.lifted.problem
            return REJECTED if problem.near_stop < problem.wall_stop else LOST
        trip.acceptance = 1.0
        return LANDED
    # The remainder's curvature does not follow the pace, as that of the lifted terms does.
    longest = trip.kick if len(trip.remainder.terms) else trip.kick / pace
    legs = int(min(trip.leg_time / longest + 1.0, trip.max_legs))
    trip.leg_time = min(trip.leg_time / legs, longest)
    outcome = _fly_on_stand_in(trip, legs) if trip.has_stand_in else _fly_kicked(trip, legs)
    if outcome != LANDED:
        return outcome
    trip.acceptance = np.exp(-max(trip.error, 0.0))
    return LANDED if rng.random() < trip.acceptance else REJECTED
