"""Remotes that nobody names are chosen by distance and by their measured worth."""

from mtwatch.config import parse_config
from mtwatch.simulator import simulate
from tests.support.offline import run_offline
from tests.support.recordings import misfit

QUICK = {"estimate": {"intervals_s": [], "longest_period_s": 24}, "alerts": {"enabled": False}}


def config(**north_km):
    sites = {
        name: {"sample_rate": 1} | ({} if km is None else {"latitude": km / 111.2, "longitude": 20})
        for name, km in north_km.items()
    }
    return parse_config({"sites": sites} | QUICK)


def test_the_nearest_beyond_the_reach_of_noise_come_first_and_those_close_by_last():
    settings = config(A=0, B=0.2, C=3, D=900, E=None, F=40)
    assert settings.remotes["A"] == ("F", "D", "E", "C")
    assert settings.first_remotes["A"] == ("F", "D")
    assert settings.remotes["E"] == ("F", "A", "B", "C")


def test_a_large_array_has_two_candidates_a_site():
    assert config(**{f"S{n:02}": 2 * n for n in range(40)}).remotes["S00"] == ("S03", "S04")


def test_a_good_remote_is_found_behind_two_noisy_ones():
    survey = simulate("ABCDE", 12_000, seed=1)
    for site, strength in {"A": 0.7, "B": 20, "C": 20, "D": 20}.items():
        survey.add_noise(site, ("hx", "hy", "ex", "ey"), strength)
    settings = config(**dict.fromkeys("ABCDE"))
    sounding = run_offline(settings, survey.packets(12_000), "A").best("A")
    assert {row.remotes[0] for row in sounding.responses if row.output == "ex"} == {"E"}


def test_a_neighbour_that_shares_the_noise_gives_way_to_a_distant_site():
    survey = simulate("ABC", 12_000, seed=2)
    survey.add_near_field("A", 2)
    survey.values["B"] += survey.values["A"] - survey.clean["A"]
    sounding = run_offline(config(A=0, B=0.3, C=60), survey.packets(12_000), "A").best("A")
    assert {row.remotes for row in sounding.responses if row.output == "ex"} == {("C",)}
    assert misfit(survey, sounding) < 0.1


def dated(**dates):
    sites = {name: {"sample_rate": 1} | each for name, each in dates.items()}
    return parse_config({"sites": sites})


def test_a_finished_site_stays_a_remote_for_the_past_and_another_joins_for_the_rest():
    later = {f"S{n:02}": {} for n in range(40)}
    settings = dated(A={}, B={"until": "2024-03-01T00:00:00Z"}, **later)
    assert settings.remotes["A"] == ("B", "S00", "S01")


def test_remotes_cover_all_of_a_sites_time():
    def month(first, stop):
        return {"since": f"2024-{first:02}-01T00:00:00Z", "until": f"2024-{stop:02}-01T00:00:00Z"}

    early = {name: month(1, 5) for name in "BCDEF"}
    settings = dated(A=month(1, 6), **early, G=month(7, 8), H=month(5, 9))
    assert settings.first_remotes["A"] == ("B", "C", "H")
    assert settings.remotes["A"] == ("B", "C", "H", "D", "E")
