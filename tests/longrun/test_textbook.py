"""Closed populations, generations and rivers, against their known results."""

import numpy as np
import pytest
from helpers import LINE, POINT, custom, in_full, last

import ecotone


def model(domain=POINT, end=100, changes=None, **species):
    """Each species is its reaction and its start."""
    keys = {name: {"reaction": f, "initial": start} for name, (f, start) in species.items()}
    return custom(domain, end=end, changes=changes, **keys)


HOST_AND_VECTOR = {
    "Sh": ("-a*Sh*Iv + 0.1*Ih", 0.9),
    "Ih": ("a*Sh*Iv - 0.1*Ih", 0.1),
    "Sv": ("-a*Sv*Ih + 0.4*Iv", 3.5),
    "Iv": ("a*Sv*Ih - 0.4*Iv", 0.5),
}


class TestClosedPopulations:
    @pytest.mark.parametrize("domain", [POINT, LINE], ids=["point", "line"])
    def test_the_infected_give_their_share_back_when_rare(self, domain):
        species = {"S": ("-b*S*I + 0.5*I", 70), "I": ("b*S*I - 0.5*I", 30)}
        answer = ecotone.analyse(model(domain, changes={"parameters.b": 0.008}, **species))
        assert answer["invasion"]["I"] == pytest.approx(100 * 0.008 - 0.5)
        assert answer["from_start"]["densities"] == pytest.approx({"S": 62.5, "I": 37.5})
        assert answer["outcome"] == "coexistence"
        roots = answer.get("well_mixed", answer["equilibria"])
        assert [root["densities"]["S"] for root in roots] == pytest.approx([100, 62.5])
        assert [root["eigenvalues"] for root in roots] == [
            [[pytest.approx(r), 0]] for r in (0.3, -0.3)
        ]

    def test_a_seasonal_epidemic_grows_at_its_mean_rate(self):
        changes = {"parameters.b": "0.008*(1 + 0.5*sin(2*pi*t))", "time.period": 1}
        species = {"S": ("-b*S*I + 0.5*I", 70), "I": ("b*S*I - 0.5*I", 30)}
        answer = ecotone.analyse(model(changes=changes, **species))
        assert answer["invasion"]["I"] == pytest.approx(0.3, rel=1e-5)
        assert sum(answer["from_start"]["densities"].values()) == pytest.approx(100)

    def test_a_threshold_with_two_totals_is_the_branching_point(self):
        """R0^2 = 4 a^2 / (0.1 * 0.4)."""
        scenario = model(changes={"parameters.a": 0.3}, **HOST_AND_VECTOR)
        assert ecotone.threshold(scenario, "Ih", "a", (0.02, 0.5))["value"] == pytest.approx(0.1)
        found = ecotone.branch(scenario, {"a": (0.02, 0.5)})
        assert [point["value"] for point in found["points"]] == pytest.approx([0.1], rel=1e-5)
        assert found["tipping"] == []

    def test_a_key_that_only_sets_the_total(self):
        species = {"S": ("-0.002*S*I + 0.5*I", "N - 1"), "I": ("0.002*S*I - 0.5*I", 1)}
        found = ecotone.branch(model(changes={"parameters.N": 400}, **species), {"N": (100, 900)})
        assert [point["value"] for point in found["points"]] == pytest.approx([250], rel=1e-5)

    def test_cells_that_follow_their_own_signal_in_a_short_habitat(self):
        """Keller and Segel's waves grow at most at 1/8, for k < 1. Here the first has k = pi/2."""
        keys = {"u": {"taxis": {"c": 2}}, "c": {"reaction": "u - c"}}
        answer = ecotone.analyse(custom({**LINE, "x": [0, 2]}, end=100, **keys))
        (waves,) = (root["turing"] for root in answer["well_mixed"])
        assert [waves["rate"], *waves["wavenumbers"]] == pytest.approx([1 / 8, 0, 1])
        assert (answer["outcome"], waves["fits"]) == ("coexistence", False)

    def test_two_ends_on_one_total(self):
        """With an incidence of b S I^2, a rare infection dies; but S I = 0.16 is stable too."""
        species = {"S": ("-S*I^2 + 0.16*I", 0.5), "I": ("S*I^2 - 0.16*I", 0.5)}
        answer = ecotone.analyse(model(**species))
        assert answer["outcome"] == "depends on the start"
        assert [end["densities"]["S"] for end in answer["ends"]] == pytest.approx([1, 0.2])


class TestGenerations:
    @pytest.mark.parametrize("escapes", [in_full("exp(-2*wasp)"), "(1 + 2*wasp/0.7)^(-0.7)"])
    def test_a_rare_parasitoid_doubles(self, escapes):
        """Nicholson and Bailey's search, and May's."""
        season = {"host": f"2*host/(1 + host)*{escapes}", "wasp": f"host*(1 - {escapes})"}
        changes = {"events.generation": {"every": 1, "set": season}}
        answer = ecotone.analyse(model(POINT, 30, changes, host=(0, 0.5), wasp=(0, 0.2)))
        assert answer["invasion"]["wasp"] == pytest.approx(np.log(2), rel=1e-5)
        assert answer["outcome"] == "coexistence"

    @pytest.mark.parametrize("domain", [POINT, in_full({**LINE, "cells": 8})])
    def test_year_classes_that_take_turns(self, domain):
        changes = {"events.spawning": {"every": 1, "set": {"young": "5*adult", "adult": "young"}}}
        species = {"young": ("-0.5*young - young^2", 1), "adult": ("-0.2*adult", 1)}
        answer = ecotone.analyse(model(domain, 30, changes, **species))
        assert answer["persistence"]["adult"] == pytest.approx((np.log(5) - 0.7) / 2, rel=1e-4)

    def test_an_event_sees_the_time_that_was_meant(self):
        changes = {"events.release": {"every": 0.1, "add": {"u": "0.8 <= t <= 1.2"}}}
        assert last(ecotone.run(model(POINT, 3, changes, u=(0, 0)))) == 5


@pytest.mark.parametrize("births", ["3*(1 - 1/(1 + u))", "6*(sqrt(1 + u) - 1)", "3 - 3*exp(-u)"])
def test_births_that_are_written_as_a_difference(births):
    answer = ecotone.analyse(model(u=(f"{births} - u", 0.5)))
    assert (answer["outcome"], answer["persistence"]["u"]) == ("persistence", pytest.approx(2))


def test_a_slow_predator_enters_gradually():
    prey = "prey*(1 - prey/K) - prey*pike/(1 + prey)"
    pike = "1e-5*pike*(prey/(1 + prey) - 0.5)"
    scenario = model(changes={"parameters.K": 1.5}, prey=(prey, 0.5), pike=(pike, 0.5))
    found = ecotone.branch(scenario, {"K": (0.5, 2.5)})
    assert [point["value"] for point in found["points"]] == pytest.approx([1], rel=1e-4)
    assert found["tipping"] == []


class TestRivers:
    def drifting_food(self):
        river = {"shape": "interval", "x": [0, 100], "cells": 200}
        food = {"reaction": "0.5*(1 - food) - food*trout", "velocity": [2], "initial": 0.8}
        food["boundary"] = {"left": {"flux": 2}, "right": {"outflow": True}}
        trout = {"reaction": "trout*(food - 0.2 - 0.5*trout)", "diffusion": 2, "effort": 0.65}
        return custom(river, end=100, food=food, trout=trout)

    def test_a_consumer_of_drifting_food_settles_where_a_run_does(self):
        scenario = self.drifting_food()
        end = ecotone.analyse(scenario)["from_start"]
        assert end["kind"] == "steady"
        run = ecotone.run(scenario.replace({"time.end": 400, "domain.cells": 400}))
        assert list(end["densities"].values()) == pytest.approx(last(run), rel=1e-4)

    @pytest.mark.full
    def test_its_only_point_is_where_it_can_enter(self):
        found = ecotone.branch(self.drifting_food(), {"species.trout.effort": (0.5, 0.9)})
        assert [point["value"] for point in found["points"]] == pytest.approx([0.8], rel=1e-3)

    @pytest.mark.full
    def test_a_quota_has_one_fold(self):
        """At the largest steady yield of a uniform effort: 13.7911, by SciPy's solve_bvp."""
        keys = {"reaction": "u*(1 - u)", "velocity": [1], "quota": 5, "initial": 0.8}
        keys["boundary"] = {"right": {"outflow": True}}
        scenario = custom({"shape": "interval", "x": [0, 60], "cells": 120}, end=100, u=keys)
        (point,) = ecotone.branch(scenario, {"species.u.quota": (5, 16)})["points"]
        assert (point["type"], point["value"]) == ("fold", pytest.approx(13.7911, rel=2e-3))


@pytest.mark.full
def test_a_habitat_that_grows_through_many_meshes():
    """The first wave grows once 2 > 1 + (pi/L)^2, and the mean of u stays 1."""
    keys = {"u": {"taxis": {"c": 2}}, "c": {"reaction": "u - c"}}
    scenario = custom({"shape": "interval", "x": [0, 2], "cells": 24}, end=100, **keys)
    found = ecotone.branch(scenario, {"domain.x.1": (2, 5)})
    assert found["points"][0]["value"] == pytest.approx(np.pi, rel=3e-3)
    assert found["tipping"] == []
