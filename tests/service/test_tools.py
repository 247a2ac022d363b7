import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from agri_destripe.cli import app
from tests.support import cli, contents_of, counts_of, process, products, small_granule


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    process(small_granule(folder), "--out", folder / "out")
    return folder / "out"


@pytest.fixture
def product(published, out):
    return products(shutil.copytree(published, out))[0]


def test_restore_gives_back_the_granule_and_overwrites_nothing(granule, product, tmp_path):
    assert cli("restore", product, "--out", tmp_path / "back").exit_code == 0
    assert contents_of(tmp_path / "back" / granule.name) == contents_of(granule)
    again = cli("restore", product, "--out", product.parent)
    assert (again.exit_code, cli("verify", product).exit_code) == (2, 0)


@pytest.mark.parametrize("dataset", ["Data/NOMChannel02", "Data/NOMChannel08", "Data/NOMChannel09", "Destriping/C09"])
def test_verify_notices_one_changed_count(product, dataset):
    assert cli("verify", product).exit_code == 0
    with h5py.File(product, "r+") as file:
        file[dataset][100, 100] += 1
    result = cli("verify", product)
    assert result.exit_code == 1
    assert "SHA-256" in result.stderr
    assert ("counts of C09" in result.stderr) == dataset.endswith("09")


def test_restore_refuses_a_changed_product(product, tmp_path):
    with h5py.File(product, "r+") as file:
        file["Data/NOMChannel09"][0, 0] += 1
    assert cli("restore", product, "--out", tmp_path / "back").exit_code == 4
    assert not (tmp_path / "back").exists()


@pytest.mark.parametrize(("suffix", "cause"), [(".json", "provenance file"), (".png", "quicklook")])
def test_verify_notices_a_damaged_companion(product, suffix, cause):
    Path(f"{product}{suffix}").write_text("{}")
    result = cli("verify", product)
    assert (result.exit_code, cause in result.stderr) == (1, True)


def test_verify_notices_an_edited_record(product):
    item = Path(f"{product}.json")
    item.write_text(item.read_text().replace('"outcome": "clean"', '"outcome": "corrected"'))
    assert "record inside the file differs" in cli("verify", product).stderr


def test_inspect_reports_and_writes_nothing(granule, tmp_path):
    found = json.loads(cli("inspect", granule, "--json").stdout)
    assert [(band["band"], band["detection"]["striped"]) for band in found["bands"]] == [
        ("C08", False),
        ("C09", True),
        ("C14", True),
    ]
    assert found["bands"][1]["detection"]["period"] == pytest.approx(3.954, abs=0.03)
    assert "pattern and drift" in cli("inspect", granule).stdout
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [granule]


def test_simulate_writes_granules_with_their_truth(tmp_path):
    result = cli("simulate", tmp_path, "--platform", "fy-4a", "--rows", "900:964", "--count", 2, "--bands", "8,c9")
    first, second = map(Path, result.stdout.split())
    assert "20250115061500" in second.name
    truth, counts = np.load(tmp_path / "truth" / f"{first.name}.npz"), counts_of(first)
    assert np.array_equal(truth["C08"], counts["C08"])
    assert 2 < np.std(truth["C09"] - counts["C09"].astype(int)) < 6
    assert cli("simulate", tmp_path, "--rows", "0:9999").exit_code == 2


def test_every_command_has_help_and_takes_a_settings_file():
    from typer.main import get_command

    for name, command in get_command(app).commands.items():
        assert "\n\n" in command.help, name
        assert "--config" in cli(name, "--help").stdout, name
