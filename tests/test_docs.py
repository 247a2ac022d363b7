"""The manual's examples run, and its links and generated page are current."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from agri_destripe.settings import load_settings
from tests.settings_page import page
from tests.support import ROOT, SLIGHT, cli

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ON_THEIR_OWN = ("getting-started", "prefect", "satpy", "tutorial")


def blocks(language, pages=PAGES):
    return [text for path in pages for text in re.findall(rf"^```{language}\n(.*?)^```", path.read_text(), re.M | re.S)]


def test_the_settings_page_is_current():
    assert (ROOT / "docs/settings.md").read_text() == page(), "run `make docs`"


def test_getting_started_runs_from_top_to_bottom(api, tmp_path):
    script = "".join(blocks("sh", [ROOT / "docs/getting-started.md"])[1:])
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    run = subprocess.run(["bash", "-euc", script], env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert [len(list(tmp_path.glob(f"products/published/{name}/**/*.HDF"))) for name in ("v1", "v2")] == [3, 2]
    names = {}
    for code in blocks("python", [ROOT / "docs/getting-started.md"]):
        exec(code, names)
    assert (len(list(tmp_path.glob("mine/published/**/*.HDF"))), Image.open("dust.png").size) == (2, (2748, 400))
    assert names["dataset"]["C09"].attrs["error_left_kelvin"] == pytest.approx(0.086, abs=0.005), "as the page shows"


def test_the_python_examples_run():
    """Those of prefect.md need a worker, and are among the system tests."""
    names = {}
    for code in blocks("python", [path for path in PAGES if path.stem not in RUN_ON_THEIR_OWN]):
        exec(code, names)
    assert names["result"].detection.striped


def test_the_satpy_page_runs():
    replace(SLIGHT, bands=(2, 9, 12, 13, 14)).write(Path("inbox"))
    names = {}
    for code in blocks("python", [ROOT / "docs/satpy.md"]):
        exec(code, names)
    assert Image.open("dust.png").size == (128, 64) and names["trusted"].notnull().all()


def test_the_tutorial_runs():
    """On the day's first three slots. Its errors are held against the simulation's truth."""
    tutorial, names = [ROOT / "docs/tutorial.md"], {}
    (command,) = blocks("sh", tutorial)
    assert cli(*command.replace("--count 96", "--count 3").split()[1:]).exit_code == 0
    for code in blocks("python", tutorial):
        exec(code, names)
    names["plt"].close()
    stored = names["stored"].load()
    assert dict(stored.sizes) == {"time": 3, "y": 8, "x": 16} and Image.open("day.png").size == (1000, 600)
    left_out = (256 - stored.C09_pixels).sum(["y", "x"]).values
    assert names["day"].C09[0, 40, 32:160].isnull().all() and left_out[0] >= 128 and not left_out[1:].any()
    assert stored.C09_error.notnull().all()
    assert "geostationary" in stored.variables

    with h5py.File(min(Path("day").glob("*.HDF"))) as file:
        table = file["Calibration/CALChannel09"][()].astype("f4")
    truth = np.stack([table[np.load(path)["C09"]] for path in sorted(Path("day/truth").glob("*.npz"))])
    true_error = (names["day"].C09 - truth).coarsen(y=16, x=16).mean()
    assert 0.5 < np.sqrt(float((stored.C09_error**2).mean() / (true_error**2).mean())) < 2


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text[:12])
def test_the_toml_examples_load(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    assert load_settings(tmp_path / "a.toml").format_version == 1


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    found = (
        (path, *link) for path in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text())
    )
    links = [(path.parent / name if name else path, anchor) for path, name, anchor in found]
    assert links and [target for target, _ in links if not target.exists()] == []
    assert [(target.name, anchor) for target, anchor in links if anchor and anchor not in anchors(target)] == []
