import pytest

from gpufc import Strategy
from gpufc.errors import InputError
from gpufc.io.strategy_files import load_strategies
from gpufc.io.text import read_json

DEEP, DIGITS = "nested 100 or more deep", "too many digits"
TOML = {
    "open brackets": ("regressors = " + "[" * 100_000, DEEP),
    "closed brackets": ("regressors = " + "[" * 200 + "]" * 200, DEEP),
    "inline tables": ("base = " + "{a=" * 100_000, DEEP),
    "dotted keys": ("base" + ".a" * 100_000 + " = 1", DEEP),
    "quoted keys": ("[s" + ' . "a"' * 100_000 + "]", DEEP),
    "decimal": ("fd_threshold = " + "9" * 5000, DIGITS),
    "beyond floats": ("fd_threshold = " + "9" * 400, DIGITS),
    "hexadecimal": ("regressors = [0x" + "f" * 5000 + "]", DIGITS),
    "count": ('regressors = ["wm_compcor:' + "9" * 5000 + '"]', "not understood"),
    "date": ("order = 2020-01-01", "Unknown order"),
}
JSON = {
    "open brackets": ("[" * 100_000, DEEP),
    "closed brackets": ("[" * 500 + "]" * 500 + "}", DEEP),
    "digits": ("9" * 5000 + "}", DIGITS),
}


@pytest.mark.parametrize("case", TOML)
def test_a_strategy_file_gets_a_clear_error(tmp_path, case):
    text, message = TOML[case]
    (tmp_path / "s.toml").write_text(f"[s]\n{text}\n")
    with pytest.raises(InputError, match=f"s.toml.*{message}"):
        load_strategies(tmp_path / "s.toml")


@pytest.mark.parametrize("case", JSON)
def test_a_json_file_gets_a_clear_error(tmp_path, case):
    text, message = JSON[case]
    (tmp_path / "a.json").write_text('{"a": ' + text)
    with pytest.raises(InputError, match=f"a.json.*{message}"):
        read_json(tmp_path / "a.json")


def test_huge_values_from_python():
    with pytest.raises(InputError, match="fd_threshold has hundreds of digits"):
        Strategy(fd_threshold=10**5000)
    with pytest.raises(InputError, match="neither a strategy"):
        load_strategies("x" * 5000)


def test_non_breaking_spaces_matter_only_within_quotes(tmp_path):
    (tmp_path / "s.toml").write_text('[s]\nregressors\xa0=\xa0["a\xa0b"]', "utf-8")
    assert load_strategies(tmp_path / "s.toml")[0].regressors == ("a\xa0b",)
