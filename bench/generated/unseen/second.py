"""Held back for a final measurement: do not read on while developing."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import gpu_raresim as rs

from ..case import Case, count, family, log_uniform, refined
from ..solvers import calibrate, first_level, quadrature, upper_tail


class Strand(NamedTuple):
    end: Any
    heading: Any
    length: int


@family(decades=(4, 9))
def unseen_4(rng: Generator, rarity: float) -> Case:
    """A stiff strand of 20 to 50 segments closes a loop: its two ends are within a small radius.

    Joints bend by von Mises and Fisher's law, and up to two are soft. A step adds a segment, and
    the score is the nearness of the ends. Truth: a transfer operator on the heading gives the
    Fourier transform of the end's law.
    """
    segments, rise = count(rng, 20, 50), log_uniform(rng, 0.3, 5)
    stiffness = segments / rng.uniform(3, 9) * rng.uniform(0.8, 1.2, segments)
    stiffness[rng.choice(segments, count(rng, 0, 2), replace=False)] *= 0.15

    def transform(reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Even wave numbers, close enough for the trapezoid rule to be exact, and the values."""
        highest = reach * np.median(stiffness) / math.sqrt(segments)
        waves = np.arange(1, highest * segments / 3) * 3 / segments
        cosines, weights = quadrature(-1, 1, math.ceil(0.6 * highest) + 40)
        orders = np.arange(len(cosines))
        legendre = special.eval_legendre(orders, cosines[:, None])
        phase = np.exp(1j * waves[:, None] * cosines)
        values = np.ones_like(phase)
        for k in stiffness:
            kept = special.ive(orders + 0.5, k) / special.ive(0.5, k)
            bend = (weights[:, None] * legendre * kept * (orders + 0.5)) @ legendre.T
            values = values @ bend * phase
        return waves, values.real @ weights / 2

    def within(radius: float, waves: np.ndarray, values: np.ndarray) -> float:
        ball = radius**2 * waves * special.spherical_jn(1, radius * waves)
        return 2 / np.pi * waves[0] * (ball @ values)

    coarse, fine = transform(14), transform(20)
    radius = calibrate(lambda r: within(r, *fine), rarity, 1e-3, segments)

    def step(x: Strand, u: Any) -> Strand:
        k = stiffness[x.length]
        cosine = 1 + np.log(u[0] + (1 - u[0]) * np.exp(-2 * k)) / k
        sine, twist = np.sqrt(max(1 - cosine**2, 0.0)), 2 * np.pi * u[1]
        axis = np.array([1.0, 0, 0]) if abs(x.heading[0]) < 0.7 else np.array([0, 1.0, 0])
        normal = np.cross(x.heading, axis)
        normal = normal / np.linalg.norm(normal)
        aside = np.cos(twist) * normal + np.sin(twist) * np.cross(x.heading, normal)
        heading = cosine * x.heading + sine * aside
        return Strand(x.end + rise * heading, heading, x.length + 1)

    chain = rs.Chain(Strand(np.zeros(3), np.array([0, 0, 1.0]), 0), step, uniforms=2)
    problem = rs.Tail(chain, lambda x: -np.linalg.norm(x.end), -rise * radius, steps=segments)
    return refined(problem, within(radius, *coarse), within(radius, *fine))


class Trial(NamedTuple):
    treated: Any  # on the control and on the drug
    cured: Any


@family(decades=(4, 11))
def unseen_5(rng: Generator, rarity: float) -> Case:
    """An adaptive trial of 60 to 140 patients ends with strong evidence against the better drug.

    Each patient is more likely to get the arm that leads so far, so a bad start can starve the
    drug. The score is the test statistic, or the difference of the rates of cure. Truth: the law
    of the four counts, patient by patient.
    """
    patients, run_in, least = count(rng, 60, 140), count(rng, 6, 20), rng.uniform(0.03, 0.2)
    cure = rng.uniform(0.2, 0.5) + np.array([0, rng.uniform(0.1, 0.3)])
    greed = rng.uniform(0.4, 1.2)

    def evidence(n0: Any, n1: Any, s0: Any, s1: Any) -> Any:
        """The control's lead over its standard deviation, under uniform priors."""
        p0, p1 = (s0 + 1) / (n0 + 2), (s1 + 1) / (n1 + 2)
        return (p0 - p1) / np.sqrt(p0 * (1 - p0) / (n0 + 3) + p1 * (1 - p1) / (n1 + 3))

    def to_control(seen: Any, z: Any) -> Any:
        return np.clip(special.ndtr(greed * z * (seen >= run_in)), least, 1 - least)

    def table(n0: int, n1: int) -> np.ndarray:
        return evidence(n0, n1, np.arange(n0 + 1)[:, None], np.arange(n1 + 1))

    laws = [np.ones((1, 1))]  # by the number on the control, and then the cures on each arm
    for seen in range(patients):
        before, laws = laws, [np.zeros((n0 + 1, seen + 2 - n0)) for n0 in range(seen + 2)]
        for n0, law in enumerate(before):
            control = law * to_control(seen, table(n0, seen - n0))
            drug = law - control
            laws[n0 + 1][1:] += cure[0] * control
            laws[n0 + 1][:-1] += (1 - cure[0]) * control
            laws[n0][:, 1:] += cure[1] * drug
            laws[n0][:, :-1] += (1 - cure[1]) * drug
    values = np.concatenate([table(n0, patients - n0).ravel() for n0 in range(patients + 1)])
    order = np.argsort(values)
    values, tail = values[order], upper_tail(np.concatenate([law.ravel() for law in laws])[order])
    first = first_level(tail.__getitem__, rarity, 1, len(tail) - 1)
    while values[first] - values[first - 1] < 1e-9:  # rounding must not settle a tie
        first -= 1

    def statistic(x: Trial) -> Any:
        return evidence(x.treated[0], x.treated[1], x.cured[0], x.cured[1])

    def step(x: Trial, u: Any) -> Trial:
        arm = 0 if u[0] < to_control(x.treated.sum(), statistic(x)) else 1
        x.treated[arm] += 1
        x.cured[arm] += rs.dist.bernoulli(u[1], cure[arm])
        return x

    def difference(x: Trial) -> Any:
        rates = x.cured / np.maximum(x.treated, 1)
        return rates[0] - rates[1]

    problem = rs.Tail(
        rs.Chain(Trial(np.zeros(2, int), np.zeros(2, int)), step, uniforms=2),
        statistic,
        (values[first - 1] + values[first]) / 2,
        steps=patients,
        score=difference if rng.random() < 0.35 else None,
    )
    return Case(problem, tail[first])


@family(decades=(4, 11))
def unseen_6(rng: Generator, rarity: float) -> Case:
    """A cable of 20 to 90 brittle wires snaps, as each that breaks sheds its load on the others.

    Strengths are Weibull, some wires are corroded, and the load is Gumbel. The quantity is the
    load less the cable's strength, or their ratio. Truth: Daniels's recursion on the number of
    wires that each share of the load would break, and quadrature over the load.
    """
    wires, shape, scale = count(rng, 20, 90), rng.uniform(4, 12), log_uniform(rng, 1, 100)
    corroded, left = log_uniform(rng, 0.01, 0.2), rng.uniform(0.4, 0.8)
    scatter = log_uniform(rng, 0.015, 0.08)  # the load's scale over its mode
    standing, broken = np.arange(wires, 0, -1), np.arange(wires + 1)

    def snaps(load: float) -> float:
        """With a Poisson number of wires, which is then conditioned on."""
        stress = load / (scale * standing[:, None] * np.array([1, left]))
        weaker = -np.expm1(-(stress**shape)) @ np.array([1 - corroded, corroded])
        means = wires * np.maximum(np.diff(weaker, prepend=0), 0)
        law = np.eye(wires + 1)[0]  # of the wires that have broken but not yet shed their load
        for masses in stats.poisson.pmf(broken, means[:, None]):
            law = np.convolve(law, masses[: len(law)])[1 : len(law)]
        unused = math.exp(-wires * (1 - weaker[-1]))
        return law[0] * unused / stats.poisson.pmf(wires, wires)

    spacing = min(scatter / 4, 0.008)
    loads = wires * scale * np.exp(np.arange(-2.5, 1, spacing))
    chances = np.array([snaps(load) for load in loads])

    def chance(mode: float, every: int = 1) -> float:
        density = loads * stats.gumbel_r.pdf(loads, mode, scatter * mode)
        return (density * chances)[::every].sum() * every * spacing

    mode = calibrate(chance, rarity, 0.1 * wires * scale, wires * scale)
    as_ratio = rng.random() < 0.5

    def overload(_: Any, u: Any) -> Any:
        load = mode * (1 - scatter * np.log(-np.log(u[0])))
        sound = rs.dist.weibull(u[1 : wires + 1], shape, scale)
        strengths = sound * np.where(u[wires + 1 :] < corroded, left, 1.0)
        strength = (np.sort(strengths) * standing).max()
        return load / strength if as_ratio else load - strength

    chain = rs.Chain(0.0, overload, uniforms=2 * wires + 1)
    problem = rs.Tail(chain, lambda x: x, 1.0 if as_ratio else 0.0, steps=1)
    return refined(problem, chance(mode, 2), chance(mode))
