"""Each preset's exact columns on the real confounds of each fMRIPrep version; strategy files."""

import json
from dataclasses import replace

import pytest

from gpufc.errors import InputError
from gpufc.io.strategy_files import load_strategies, to_toml
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.scan.denoising.presets import PRESETS
from gpufc.scan.denoising.regressors import column_names
from gpufc.scan.denoising.strategy import Strategy
from tests.studies import MOTION, cli, read_tsv

TISSUES, GLOBAL = ["white_matter", "csf"], ["global_signal"]


def diff(names):
    return [name + end for name in names for end in ("", "_derivative1")]


def x4(names):
    return [name + end for name in diff(names) for end in ("", "_power2")]


COLUMNS = {
    **dict.fromkeys(("none", "baseline"), ()),
    **dict.fromkeys(("36p", "36pscrub", "poly39", "hcpminimal"), x4(MOTION + TISSUES + GLOBAL)),
    **dict.fromkeys(("linc", "abcd"), x4(MOTION + TISSUES + GLOBAL)),
    **dict.fromkeys(("27p", "neors"), x4(MOTION) + TISSUES + GLOBAL),
    "6p": MOTION,
    "9p": MOTION + TISSUES + GLOBAL,
    "12p": diff(MOTION),
    "24p": x4(MOTION),
    "32p": x4(MOTION + TISSUES),
    "hcpfix": x4(TISSUES + GLOBAL),
}


@pytest.mark.parametrize(
    "pattern",
    [
        "openneuro-ds005625/*timeseries.tsv",
        "openneuro-ds005239/*timeseries.tsv",
        "nilearn/test-v21*.tsv",
        "nilearn/test_*regressors.tsv",
    ],
)
def test_columns_of_each_preset(data, pattern):
    [path] = data.glob(pattern)
    header, described = list(read_tsv(path)), json.loads(path.with_suffix(".json").read_text())
    compcor = diff(MOTION) + [name for name in header if name.startswith("cosine")]
    for mask in ("WM", "CSF"):
        components = [name for name in header if described.get(name, {}).get("Mask") == mask]
        compcor += sorted(components, key=lambda name: int(name.rpartition("_")[2]))[:5]
    expected = COLUMNS | {"acompcor": compcor, "acompcorgsr": compcor + GLOBAL}
    cosines = [name for name in header if name.startswith("cosine")]
    combined = [name for name in header if described.get(name, {}).get("Mask") == "combined"]
    expected |= {
        "simple": x4(MOTION) + TISSUES + cosines,
        "scrubbing": x4(MOTION + TISSUES) + cosines,
        "compcor": x4(MOTION) + combined + cosines,
    }
    confounds = read_confounds(path)
    presets = {n: s for n, s in PRESETS.items() if n != "aroma"}  # most tables lack its columns
    actual = {n: sorted(column_names(s.regressors, confounds)[0]) for n, s in presets.items()}
    assert actual == {name: sorted(columns) for name, columns in expected.items()}
    assert set(expected["36p"]) <= set(header)


def test_a_preset_by_name_is_the_one_that_denoise_takes():
    for name in [*PRESETS, "36P", "aCompCor"]:
        assert [Strategy.preset(name)] == load_strategies([name])


def test_a_varied_preset_equals_the_same_in_a_file(tmp_path):
    (tmp_path / "mine.toml").write_text('[mine]\nbase = "36p"\nfd_threshold = 0.2')
    mine = replace(Strategy.preset("36p"), name="mine", fd_threshold=0.2)
    assert [mine] == load_strategies([tmp_path / "mine.toml"])
    with pytest.raises(InputError, match="fd_threshold must be 0 or more"):
        replace(mine, fd_threshold=-1)


@pytest.mark.parametrize(
    ("name", "hint"), [("36pScrb", "Did you mean '36pscrub'"), ("zzz", "Choose from: none, base")]
)
def test_an_unknown_preset_gets_a_suggestion(name, hint):
    with pytest.raises(InputError, match=f"Unknown preset '{name}'. {hint}"):
        Strategy.preset(name)


def test_each_preset_survives_printing(tmp_path):
    (tmp_path / "all.toml").write_text("\n".join(map(to_toml, PRESETS.values())))
    assert load_strategies([tmp_path / "all.toml"]) == list(PRESETS.values())
    assert cli("strategies", "neors").stdout == to_toml(PRESETS["neors"])
    assert "poly39" in cli("strategies").stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[a]\nfd_treshold = 0.2", "Did you mean 'fd_threshold'"),
        ('[a]\nbase = "36pscrb"', "Did you mean '36pscrub'"),
        ("[a]\nhigh_pass = 0.1\nlow_pass = 0.01", "swap them"),
        ('[a]\nfd_threshold = "0.2"', "must be a number"),
        ("fd_threshold = 0.2", "a table for each strategy"),
        ('["../a"]', "letters and digits"),
        ("[36p]\ndetrend = 3", "its own name"),
    ],
)
def test_mistakes_in_a_file(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        load_strategies([tmp_path / "mine.toml"])
