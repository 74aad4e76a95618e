"""Simulated surveys with the signal and the troubles of the field. Site A is the one to judge."""

from mtwatch.model.samples import CHANNELS
from mtwatch.simulator import simulate
from mtwatch.simulator.field import simulate_field

DAY_S = 86400


def broadband(seed, sites="AB", **options):
    return simulate_field(sites, 1500, rate_hz=128, seed=seed, **options)


def long_period(seed, sites="AB", **options):
    return simulate_field(sites, 2 * DAY_S, seed=seed, **options)


def weak_lightning(seed):
    survey = broadband(seed, strokes_per_s=0.3)
    for site in survey.values:
        survey.add_noise(site, CHANNELS, 1.5)
    return survey


def active_hours_alone(seed):
    hours = [(start, start + 5000) for start in range(10_000, 2 * DAY_S - 5000, 40_000)]
    return long_period(seed, "A", noise=10, active=hours)


def wandering_lines(seed):
    survey = broadband(seed)
    survey.add_line("A", 16.7, 30, harmonics=(1, 0, 0.4), wander=0.002, load_swing=0.3)
    survey.add_line("A", 2.3, 10)
    return survey


def fence(seed):
    survey = broadband(seed)
    survey.add_fence("A", size=2000, size_spread=0.05)
    return survey


def spikes_and_steps(seed):
    survey = long_period(seed)
    survey.add_spikes("A", 300)
    survey.add_steps("A", 30)
    return survey


def drifting_clock(seed):
    survey = long_period(seed)
    survey.add_noise("A", ("hx", "hy"), 0.5)
    survey.drift_clock("B", 10)
    return survey


def failing_electrode(seed):
    survey = long_period(seed)
    survey.fail_electrode("A", "ex", (survey.samples * 3 // 4, survey.samples), gain=0.4, noise=1)
    return survey


def railway_by_day(seed):
    survey = long_period(seed, "A")
    survey.add_near_field("A", 5, [(day + 18_000, day + 84_000) for day in (0, DAY_S)])
    return survey


def railway_without_pause(seed):
    survey = simulate("ABC", 2 * DAY_S, seed=seed, noise=0.1)
    survey.add_near_field("A", 3, impulsive=True)
    return survey


def pump_alone(seed, strength=5.0):
    survey = long_period(seed, "A")
    survey.add_near_field("A", strength)
    return survey


def weak_pump_alone(seed):
    return pump_alone(seed, 0.3)


def noisy_magnetometers(seed):
    survey = simulate("ABC", 2 * DAY_S, seed=seed)
    for site in survey.values:
        survey.add_noise(site, ("hx", "hy"), 2)
    return survey


SURVEYS = {
    make.__name__.replace("_", " "): make
    for make in (
        *(broadband, long_period, weak_lightning, active_hours_alone, wandering_lines, fence),
        *(spikes_and_steps, drifting_clock, failing_electrode, railway_by_day),
        *(railway_without_pause, pump_alone, weak_pump_alone, noisy_magnetometers),
    )
}
