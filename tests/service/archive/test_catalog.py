import json
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyproj
import pystac
import pystac_client
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from agri_destripe.archive.catalog import union
from agri_destripe.orchestration.server import free_port
from agri_destripe.storage import open_store
from destripe_core import agri_geometry
from destripe_core.agri.footprint import footprint
from destripe_core.agri.projection import Projection
from tests.support import background, cli, eventually, keys
from tests.system.services import BIN, listening
from tests.tiny import TINY, content, name_of, once, run

# North-east of the satellite; the same a day later; and at the eastern limb, across 180°.
GRANULES = [
    TINY,
    replace(TINY, start=TINY.start + timedelta(days=1)),
    replace(TINY, start=TINY.start + timedelta(hours=1), rows=range(1340, 1404), columns=range(2588, 2748)),
]


@given(st.floats(-180, 180), st.integers(0, 2700), st.integers(0, 2700), st.integers(16, 2748), st.integers(16, 2748))
def test_a_footprint_holds_the_pixels_that_proj_puts_on_the_earth_and_little_more(longitude, top, left, rows, columns):
    shape, geometry = (
        (min(rows, 2748 - top), min(columns, 2748 - left)),
        agri_geometry(first_row=top, first_column=left),
    )
    found = footprint(Projection(longitude), geometry, shape)
    grid = pyproj.Proj(proj="geos", lon_0=longitude, h=35786000, a=6378137, b=6356752, sweep="y")
    row, column = np.meshgrid(np.arange(0, 2748, 31), np.arange(0, 2748, 31))
    points = np.stack(grid((column - 1373.5) * 4000, (1373.5 - row) * 4000, inverse=True), axis=-1)
    earth = np.isfinite(points).all(axis=-1)

    def within(margin):
        in_rows = (row >= top - margin) & (row < top + shape[0] + margin)
        return in_rows & (column >= left - margin) & (column < left + shape[1] + margin)

    if found["geometry"] is None:
        assert not (earth & within(0)).any()
        return
    outline = shapely.geometry.shape(found["geometry"])
    assert outline.is_valid and all(part.exterior.is_ccw for part in shapely.get_parts(outline))
    assert outline.bounds[0] >= -180 and outline.bounds[2] <= 180
    assert (found["bbox"][0] > found["bbox"][2]) == (outline.bounds[::2] == (-180, 180))
    assert (shapely.distance(outline, shapely.points(points[earth & within(0)])) < 0.2).all()
    assert not shapely.contains_xy(outline, *points[earth & ~within(4)].T).any()


@pytest.fixture
def published(tmp_path, out):
    outcomes = [run(granule.write(tmp_path / "in")[0], out) for granule in GRANULES]
    assert cli("catalog", "--out", out).stdout.strip() == f"{out}/catalog.json lists 3 products"
    return outcomes


def test_the_catalogue_is_valid_and_can_be_moved(published, out, tmp_path):
    root = pystac.Catalog.from_file(out.rename(tmp_path / "moved") / "catalog.json")
    (collection,), items = root.get_collections(), list(root.get_items(recursive=True))
    for node in (root, collection, *collection.get_children(), *items):
        # The extensions' schemas are not bundled.
        pystac.validation.validate_dict(node.to_dict() | {"stac_extensions": []})
    assert len(items) == 3 and all(item.get_collection().id == "v1" for item in items)
    assert all(Path(asset.get_absolute_href()).is_file() for item in items for asset in item.assets.values())
    assert pystac.Item.from_file(items[0].assets["provenance"].get_absolute_href()).get_collection().id == "v1"


def test_a_stac_api_takes_it_and_finds_products_by_area_and_time(published, out, tmp_path):
    items = [item.self_href for item in pystac.Catalog.from_file(out / "catalog.json").get_items(recursive=True)]
    port = free_port()
    serve = [BIN / "rustac", "serve", "--addr", f"127.0.0.1:{port}", out / "catalog/v1/collection.json", *items]
    with background(serve, tmp_path / "log"):
        eventually(lambda: listening(port))
        api = pystac_client.Client.open(f"http://127.0.0.1:{port}")

        def found(bbox, time=None):
            names = [f"{granule.name}".removesuffix(".HDF") for granule in GRANULES]
            return sorted(names.index(item["id"]) for item in api.search(bbox=bbox, datetime=time).items_as_dicts())

        assert found([110, 35, 120, 45]) == [0, 1]
        assert found([110, 35, 120, 45], "2025-01-16") == [1]
        assert found([-179, -1, -178, 1]) == found([170, -1, 171, 1]) == [2]
        assert found([0, -60, 60, 60]) == []


def test_a_refresh_writes_only_what_changed_and_names_what_it_leaves_out(place, tmp_path):
    def versions():
        return {entry.key: entry.version for entry in open_store(place).list() if entry.key.startswith("catalog")}

    run(GRANULES[0].write(tmp_path)[0], place)
    cli("catalog", "--out", place)
    before = versions()
    run(GRANULES[1].write(tmp_path)[0], place)
    assert cli("catalog", "--out", place).exit_code == 0
    assert [key for key in before if versions()[key] != before[key]] == ["catalog/v1/collection.json"]
    open_store(place).write(keys(place, suffix=".json")[0], b"{")
    result = cli("catalog", "--out", place)
    assert (result.exit_code, "lists 1 products" in result.stdout, "damaged" in result.stderr) == (1, True, True)
    open_store(place).write("catalog.json", json.dumps({"destripe:format_version": 2}).encode())
    assert "a newer release" in cli("catalog", "--out", place).stderr


def listed(out):
    items = pystac.Catalog.from_file(out / "catalog.json").get_items(recursive=True)
    return sorted((item.collection_id, item.id + ".HDF") for item in items)


def test_the_watcher_keeps_it_current_if_there_is_one(tmp_path, out):
    def arrive(*slots):
        for slot in slots:
            open_store(str(tmp_path / "in")).write(name_of(slot), content(slot=slot))
        assert set(once(tmp_path / "in", out)) == {"published"}

    arrive(0)
    assert not (out / "catalog.json").exists()
    cli("catalog", "--out", out)
    arrive(1, 2, 3, 4, 200)
    assert listed(out) == [("v1", name_of(slot)) for slot in (0, 1, 2, 3, 4, 200)]
    kept = {path: path.read_bytes() for path in out.glob("catalog/**/*.json")}
    cli("catalog", "--out", out)
    assert kept == {path: path.read_bytes() for path in out.glob("catalog/**/*.json")}, "as a full refresh leaves it"


@pytest.mark.parametrize("theirs", [b'{"type": "Catalog", "id": "ours", "links": []}', b"[]", b"not JSON"])
@pytest.mark.parametrize(("key", "code"), [("catalog.json", 2), ("catalog/v1/collection.json", 1)])
def test_another_s_file_is_never_replaced(tmp_path, out, theirs, key, code):
    run(GRANULES[0].write(tmp_path)[0], out)
    open_store(str(out)).write(key, theirs)
    result = cli("catalog", "--out", out)
    assert (result.exit_code, f"{key} was not written by" in result.stderr) == (code, True)
    assert run(GRANULES[1].write(tmp_path)[0], out).status == "published"
    assert cli("prune", "--out", out, "--older-than", "2025-01-16").exit_code == 0
    assert (out / key).read_bytes() == theirs


@pytest.mark.parametrize(("alias", "target"), [("current", "v1"), ("zz", "v1"), ("v1/latest", "v1/FY4B/2025/01/15")])
def test_an_alias_is_no_collection_and_hides_nothing(published, out, alias, target):
    before = listed(out)
    (out / "published" / alias).symlink_to(out / "published" / target)
    assert (cli("catalog", "--out", out).exit_code, listed(out)) == (0, before)


def test_a_collection_s_box_crosses_180_degrees(published, out):
    west, _, east, _ = json.loads((out / "catalog/v1/collection.json").read_text())["extent"]["spatial"]["bbox"][0]
    assert (105 < west < 115, -180 < east < -170) == (True, True)


@given(st.lists(st.tuples(st.integers(-180, 179), st.integers(1, 170)), min_size=1, max_size=4))
def test_a_union_is_the_narrowest_box_round_all(arcs):
    west, _, east, _ = union([[start, 0, (start + width + 180) % 360 - 180, 1] for start, width in arcs])
    covered = {(start + step) % 360 for start, width in arcs for step in range(width)}
    spans = [max((degree - start) % 360 for degree in covered) + 1 for start in covered]
    assert ((east - west) % 360 or 360) == min(spans)
    assert all((degree - west) % 360 < min(spans) for degree in covered)
