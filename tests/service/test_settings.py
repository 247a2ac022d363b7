import os
import subprocess

import pytest

from agri_destripe.settings import Settings, SettingsError, load_settings
from agri_destripe.settings.printing import as_toml
from tests.support import COMMAND, cli

TOML = """
collection = "from-file"
[bands.C09]
params = { strength = 2.0 }
fallback = ["scanline"]
[platforms.FY4B.bands.C15]
method = "none"
[gate]
min_noise_reduction = 2.5
max_bias_kelvin = 0.5
"""


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "settings.toml").write_text(TOML)
    return path


def test_flags_beat_variables_which_beat_the_file(file, monkeypatch):
    assert load_settings(file).collection == "from-file"
    monkeypatch.setenv("AGRI_DESTRIPE_COLLECTION", "from-variable")
    monkeypatch.setenv("AGRI_DESTRIPE_GATE__MAX_BIAS_KELVIN", "0.25")
    monkeypatch.setenv("AGRI_DESTRIPE_BANDS__C9__PARAMS__TOLERANCE", "0.1")
    settings = load_settings(file)
    assert (settings.collection, settings.gate.max_bias_kelvin, settings.gate.min_noise_reduction) == (
        "from-variable",
        0.25,
        2.5,
    )
    assert {key: float(value) for key, value in settings.bands["C09"].params.items()} == {
        "strength": 2,
        "tolerance": 0.1,
    }
    assert load_settings(file, collection="from-flag").collection == "from-flag"


def test_printed_settings_read_back_the_same(file, tmp_path):
    (printed := tmp_path / "printed.toml").write_text(cli("config", "--config", file).stdout)
    assert load_settings(printed).model_dump() == load_settings(file).model_dump()
    assert "# NR: power at the stripe frequencies" in as_toml(Settings())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("colection = 'a'", "did you mean 'collection'"),
        ("[gate]\nmax_bias = 1", "gate: unknown key 'max_bias'; did you mean 'max_bias_kelvin'"),
        ("[bands.C09]\nmetod = 'none'", "bands.C09: unknown key 'metod'; did you mean 'method'"),
        ("[bands.C09]\nmethod = 'scan-line'", "did you mean 'scanline'"),
        (
            "[bands.C09]\nparams = {strenght = 1}",
            "C09: method scanline: unknown key 'strenght'; did you mean 'strength'",
        ),
        ("[bands.C16]", "unknown band 'C16'"),
        ("[bands.9]\n[bands.C09]", "C09 is given twice"),
        ("[platforms.FY4A.bands.C15]", "FY4A has no band C15"),
        ("[platforms.FY4C]", "unknown satellite 'FY4C'"),
        ("[gate]\nmax_bias_kelvin = nan", "finite"),
        ("collection = '../up'", "collection: use up to 64 letters"),
        ("format_version = 2", "format_version"),
        ("[gate", "settings.toml: Expected"),
    ],
)
def test_a_wrong_setting_is_named_before_any_work(file, granule, out, text, message):
    file.write_text(text)
    result = cli("process", granule, "--out", out, "--config", file)
    assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    assert message in result.stderr
    assert not out.exists()


@pytest.mark.parametrize(
    "location",
    ["s3://id:hush@bucket/a", "s3://id:hush/hush@bucket", "https://hush@host", "s3://bucket/a?Signature=hush"],
)
@pytest.mark.parametrize(
    "key",
    ["deployment.inbox", "deployment.out", "scratch", "watch.sqs_queue_url", "stores.a.url", "stores.a.endpoint_url"],
)
def test_a_location_with_credentials_is_refused_and_not_repeated(file, key, location):
    file.write_text(f"{key} = '{location}'")
    result = cli("config", "--config", file)
    assert (result.exit_code, "hush" in result.output) == (2, False)
    assert f"{key}: a location takes no user" in result.stderr


@pytest.mark.parametrize("location", ["s3://bucket/me@site/a", "/data/a:b@c", "out?a=b"])
def test_a_location_that_only_looks_so_is_taken(location):
    assert load_settings(deployment={"out": location}).deployment.out == location


def test_a_misspelt_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("AGRI_DESTRIPE_COLECTION", "a")
    with pytest.raises(SettingsError, match="did you mean 'AGRI_DESTRIPE_COLLECTION'"):
        load_settings()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "gbk"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", "# 设置\ncollection = 'w'\n[platforms.'fy-4b'.bands.9]\nmethod = 'L1'\n"),
        (".env", "# 设置\nAGRI_DESTRIPE_COLLECTION=w\nexport agri_destripe_platforms__FY4B__bands__c9__method = 'l1' "),
    ],
)
def test_files_saved_on_windows(tmp_path, encoding, name, text):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    settings = load_settings(None if name == ".env" else tmp_path / name)
    assert (settings.collection, settings.platforms["FY4B"].bands["C09"].method) == ("w", "l1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("scratch = '/数据'".encode("gbk"), "scratch is not UTF-8"),
        (b'scratch = "C:\\Users"', "single quotes"),
        ("# A note\ncollection =\u00a0'a'".encode(), "line 2.*no-break space"),
        ("collection = \u201ca\u201d".encode(), "left double quotation mark"),
    ],
)
def test_what_cannot_be_read_for_sure_is_named(file, content, message):
    file.write_bytes(content)
    with pytest.raises(SettingsError, match=message):
        load_settings(file)


def test_settings_are_printed_as_utf_8_under_any_code_page(file):
    file.write_text("scratch = '/données/数据'\n[monitoring]\nretired = ['FY4A\u00a0REGC']", encoding="utf-8")
    command, variables = [*COMMAND, "config", "--config", file], os.environ | {"PYTHONIOENCODING": "cp1252"}
    file.write_bytes(subprocess.run(command, env=variables, capture_output=True, check=True).stdout)
    settings = load_settings(file)
    assert (settings.scratch.as_posix(), settings.monitoring.retired) == ("/données/数据", ("FY4A REGC",))


def test_a_dotenv_that_prefect_itself_cannot_read_is_named(granule, out, api, tmp_path):
    (tmp_path / ".env").write_bytes("AGRI_DESTRIPE_COLLECTION=w\r\n".encode("utf-16"))
    run = subprocess.run([*COMMAND, "watch", granule.parent, "--out", out, "--once"], capture_output=True, text=True)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)
    assert ".env" in run.stderr and "UTF-8" in run.stderr
    assert not out.exists()
