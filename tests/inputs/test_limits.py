"""Past each limit, the refusal comes within a cap on memory and on processor time."""

import resource
from pathlib import Path

import pytest
from helpers import cli

from ecotone.inputs.scenario import bundled

STARTER = bundled()["starter"].read_text("utf-8")
DOUBLING = "".join(f'p{k + 1} = "p{k}*p{k} + x"\n' for k in range(40))
CHAIN = "".join(f'q{k} = "q{k + 1}"\n' for k in range(3000))
FISH = "".join(f"[species.s{k}]\ndiffusion = 1\ngrowth = 1\ninitial = 1\n" for k in range(201))


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (30,) * 2)


def growth(formula):
    return STARTER.replace("growth = 1", f'growth = "{formula}"', 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STARTER + "#" * 1_000_000, "larger than 1,000,000 bytes"),
        (growth("1+" * 6000 + "1"), "longer than 10,000 characters"),
        (growth("(" * 3000 + "1" + ")" * 3000), "nested more than 100"),
        (growth("-" * 9000 + "x"), "nested more than 100"),
        (growth("x^" * 4000 + "x"), "nested more than 100"),
        (growth("9^9^9^9"), "not a finite number"),
        (
            STARTER.replace("[domain]", f'p0 = "x"\n{DOUBLING}[domain]'),
            "more than 20,000 operations",
        ),
        (STARTER.replace("[domain]", f"{CHAIN}q3000 = 1\n[domain]"), "nested too deeply"),
        (STARTER + "a = " + "[" * 5000, "nested too deeply"),
        (STARTER + FISH, "more than 200"),
        (STARTER.replace("[32, 16]", "[1000000, 1000000]"), "domain.cells: about 2e+12 cells need"),
        (STARTER.replace("[32, 16]", "[1500, 1500]"), "GB of memory"),
        (STARTER.replace("step = 0.1", "step = 1e-12"), "time.step: makes more than"),
        (
            STARTER.replace("fields_every = 2", "fields_every = 1e-6"),
            "output.fields_every: asks for more",
        ),
        (STARTER + "series_every = 1e-9", "output.series_every: asks for more"),
    ],
    ids=lambda item: "" if len(item) > 60 else item,
)
def test_scenarios(text, message):
    Path("big.toml").write_text(text)
    assert message in cli("check", "big.toml", status=2, preexec_fn=capped).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "lake", "--set", "domain.size=1e-5"], "domain.size: about"),
        (["run", "starter", "--set", 'domain={shape="disc", size=1e-7}'], "domain.size: about"),
        (
            ["sweep", "starter", "--vary", "fishing=0:1:9000", "--vary", "time.end=1:2:9000"],
            "81,000,000 cases",
        ),
        (["converge", "starter", "--cells", "4,400000"], "domain.cells: about"),
    ],
)
def test_commands(arguments, message):
    assert message in cli(*arguments, status=2, preexec_fn=capped).stderr


def test_data_files():
    import rasterio

    with Path("heat.csv").open("wb") as file:
        file.truncate(100_000_001)
    said = cli(
        "check", "starter", "--set", "tables.heat=heat.csv", status=2, preexec_fn=capped
    ).stderr
    assert "larger than 100,000,000 bytes" in said
    size = {
        "width": 40_000,
        "height": 20_000,
        "count": 1,
        "dtype": "uint8",
        "tiled": True,
        "sparse_ok": True,
    }
    rasterio.open(
        "fine.tif", "w", "GTiff", transform=rasterio.Affine(1e-4, 0, 0, 0, -1e-4, 2), **size
    ).close()
    said = cli(
        "check", "starter", "--set", "maps.depth=fine.tif", status=2, preexec_fn=capped
    ).stderr
    assert "over 100,000,000 cells" in said
