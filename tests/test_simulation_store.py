"""The store: resuming, refusing and opening old folders."""

import json
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ivtools.errors import IVWarning
from ivtools.simulation import load, run, summarize
from ivtools.simulation.designs import StaigerStock

DESIGN = StaigerStock(k=5, n=60)
SETTINGS = {"tests": "jackknife_ar", "estimators": "2sls", "beta0": [0, 1], "seed": 3}
VERSION_1 = Path(__file__).parent / "stores" / "version_1"

SCRIPT = """
import sys, time
from ivtools.simulation import run
from ivtools.simulation.designs import StaigerStock

def design(rng):
    replication = rng.bit_generator.seed_seq.spawn_key[0]
    with open(sys.argv[2], "a") as log:
        print(replication, file=log)
    while replication == 30 and sys.argv[3] == "stall":
        time.sleep(1)
    return StaigerStock(k=5, n=60)(rng)

run(design, tests="jackknife_ar", estimators="2sls", beta0=[0, 1], seed=3, replications=40,
    store=sys.argv[1])
"""


def assert_same(left, right):
    pd.testing.assert_frame_equal(left, right, check_exact=True)


def test_a_killed_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    store, first, second = tmp_path / "store", tmp_path / "first", tmp_path / "second"
    first.touch()
    with subprocess.Popen([sys.executable, "-c", SCRIPT, store, first, "stall"]) as process:
        try:
            while "30" not in first.read_text().split():
                assert process.poll() is None
                time.sleep(0.02)
        finally:
            process.kill()
    finished = sorted(set(load(store)["replication"]))
    assert 0 < len(finished) <= 30
    (store / ".killed-while-writing.draft").write_bytes(b"PAR1")

    subprocess.run([sys.executable, "-c", SCRIPT, store, second, "go"], check=True)
    drawn, checked = list(map(int, second.read_text().split())), min(len(finished), 20)
    assert set(drawn[:checked]) <= set(finished)
    assert drawn[checked:] == list(range(len(finished), 40))
    assert_same(load(store), run(DESIGN, replications=40, **SETTINGS))


def test_a_store_extends_shrinks_and_fills_holes(tmp_path):
    whole = run(DESIGN, replications=12, **SETTINGS)
    run(DESIGN, replications=7, store=tmp_path, **SETTINGS)
    chunks = sorted(tmp_path.glob("chunk*"))
    chunks[1].unlink()
    shutil.copy(chunks[0], tmp_path / "chunk-from-a-second-run.parquet")
    assert_same(run(DESIGN, replications=12, store=tmp_path, **SETTINGS), whole)
    assert_same(run(DESIGN, replications=3, store=tmp_path, **SETTINGS), whole.head(12))
    assert_same(load(tmp_path), whole)


def test_a_damaged_chunk_is_named_and_computed_again(tmp_path):
    whole = run(DESIGN, replications=4, store=tmp_path, **SETTINGS)
    damaged = min(tmp_path.glob("chunk*"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    with pytest.warns(IVWarning, match=damaged.name):
        assert_same(run(DESIGN, replications=4, store=tmp_path, **SETTINGS), whole)


def test_one_flipped_bit_is_noticed(tmp_path):
    whole = run(DESIGN, replications=6, store=tmp_path, **SETTINGS)
    number = whole.query("replication == 2")["statistic"].iloc[0].tobytes()
    (path,) = [each for each in tmp_path.glob("chunk*") if number in each.read_bytes()]
    path.write_bytes(path.read_bytes().replace(number, bytes([number[0] ^ 1]) + number[1:]))
    with pytest.warns(IVWarning, match="checksum"):
        assert 2 not in set(load(tmp_path)["replication"])
    with pytest.warns(IVWarning, match="checksum"):
        assert_same(run(DESIGN, replications=6, store=tmp_path, **SETTINGS), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed was 3 and is now 4"),
        ({"beta0": [0, 2]}, "beta0"),
        ({"level": 0.9}, "level"),
        ({"sets": True}, "sets"),
        ({"tests": {"jackknife_ar": ("jackknife_ar", {"variance": "standard"})}}, "variance"),
        ({"estimators": ["2sls", "liml"]}, "liml"),
        ({"design": StaigerStock(k=5, n=60, rho=0.3)}, "design.rho was 0.2 and is now 0.3"),
    ],
)
def test_other_settings_are_refused_and_the_store_is_left_alone(tmp_path, change, message):
    settings = SETTINGS | {"design": DESIGN, "store": tmp_path}
    stored = run(replications=2, **settings)
    with pytest.raises(ValueError, match=f"other settings.*{message}"):
        run(replications=4, **settings | change)
    assert_same(load(tmp_path), stored)


def notebook_design(cell):
    namespace = {"__name__": "__main__", "StaigerStock": StaigerStock, "np": np, "partial": partial}
    namespace |= {"pd": pd, "SimpleNamespace": SimpleNamespace}
    exec(cell, namespace)
    return namespace["design"]


CELL = """
rare = 1e-6
sizes = np.array([60])
def contaminated(rng):
    return rng.random() < rare + 1e-7
design = lambda rng: StaigerStock(k=5, n=70 if contaminated(rng) else int(sizes[0]))(rng)
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1e-6", "2e-6", "rare was 1e-06"),
        ("1e-7", "2e-7", "literal numbers"),
        ("[60]", "[61]", "sizes.0 was 60 and is now 61"),
        ("k=5", "k=6", "no longer gives"),
        ("rng.random() <", "rng.random() >", "no longer gives"),
    ],
)
def test_a_function_is_known_by_its_numbers_and_its_results(tmp_path, old, new, message):
    settings = SETTINGS | {"store": tmp_path}
    run(notebook_design(CELL), replications=2, **settings)
    reworded = "# The kernel was restarted.\n" + CELL.replace("rng", "generator")
    assert len(run(notebook_design(reworded), replications=3, **settings)) == 12
    with pytest.raises(ValueError, match=message):
        run(notebook_design(CELL.replace(old, new)), replications=4, **settings)


@pytest.mark.parametrize(
    ("holder", "reading"),
    [
        ("held = {'rare': 1e-6}", "held['rare']"),
        ("held = {'rare': '1e-6'}", "float(held.get('rare'))"),
        ("held = [0, ({'rare': [1e-6]},)]", "held[1][0]['rare'][0]"),
        ("held = {1e-6}", "max(held)"),
        ("held = [0] * 500 + [1e-6]", "held[-1]"),
        ("held = np.r_[np.zeros(5000), 1e-6]", "held[-1]"),
        ("held = pd.DataFrame({'rare': [1e-6]})", "held.rare[0]"),
        ("held = SimpleNamespace(rare=1e-6)", "held.rare"),
        ("class held: rare = 1e-6", "held.rare"),
        ("class Box: __slots__ = ['rare']\nheld = Box(); held.rare = 1e-6", "held.rare"),
        ("import collections; held = collections.deque([1e-6])", "held[0]"),
        ("from scipy import stats; held = stats.norm(1e-6)", "held.mean()"),
        ("held = type(np)('config'); held.rare = 1e-6", "held.rare"),
        ("held = [0] * 5000 + [1e-6]", "held[-1]"),
        ("held = partial(max, 1e-6)", "held(0)"),
        ("held = {'rare': lambda value=[1e-6]: value[0]}", "held['rare']()"),
    ],
)
def test_a_parameter_in_a_container_is_noticed_where_no_sample_shows_it(tmp_path, holder, reading):
    cell = f"{holder}\ndesign = lambda rng: StaigerStock(n=60 + (rng.random() < {reading}))(rng)"
    settings = SETTINGS | {"store": tmp_path}
    run(notebook_design(cell), replications=1, **settings)
    assert len(run(notebook_design(cell), replications=2, **settings)) == 8
    with pytest.raises(ValueError, match="other settings: design.held.* was .* and is now"):
        run(notebook_design(cell.replace("1e-6", "2e-6")), replications=3, **settings)


def test_logs_caches_and_buffers_are_not_parameters(tmp_path):
    log, cache, buffer, options = [], {}, np.zeros(500), {"rare": 1e-6, "calls": 0}

    def design(rng):
        log.append(1)
        options["calls"] += 1
        if "design" not in cache:
            cache["design"] = DESIGN
        rng.random(out=buffer)
        return cache["design"](rng) if buffer[0] > options["rare"] else None

    for count in (1, 2, 3, 3):
        assert len(run(design, replications=count, store=tmp_path, **SETTINGS)) == 4 * count
    options["rare"] = 2e-6
    with pytest.raises(ValueError, match=r"settings: design.options.rare was 1e-06 and is now"):
        run(design, replications=4, store=tmp_path, **SETTINGS)


def test_state_that_few_samples_change_is_not_a_setting(tmp_path):
    counts = {"first": 0}

    def design(rng, cache={}):  # noqa: B006
        cache[int(rng.integers(4))] = True
        counts["first"] += rng.bit_generator.seed_seq.spawn_key == (0,)
        return DESIGN(rng)

    for count in (2, 3, 4):
        assert len(run(design, replications=count, store=tmp_path, **SETTINGS)) == 4 * count


def test_a_log_from_a_trial_run_is_not_a_setting(tmp_path):
    cell = "log = [{}]\ndesign = lambda rng: log.append(1) or StaigerStock(k=5)(rng)"
    for count in (1, 2):
        design = notebook_design(cell.format(count / 7))
        assert len(run(design, replications=count, store=tmp_path, **SETTINGS)) == 4 * count


def test_a_variable_that_is_only_named_like_an_attribute_is_not_a_setting(tmp_path):
    cell = "k = {}\ndesign = lambda rng: StaigerStock(k=StaigerStock(k=5).k)(rng)"
    for count in (1, 2):
        design = notebook_design(cell.format(count))
        assert len(run(design, replications=count, store=tmp_path, **SETTINGS)) == 4 * count


def test_new_logic_is_noticed_in_a_replication_between_the_first_and_the_last(tmp_path):
    size = "60 + (rng.bit_generator.seed_seq.spawn_key == {})"
    cell = f"design = lambda rng: StaigerStock(n={size})(rng)"
    run(notebook_design(cell.format("()")), replications=5, store=tmp_path, **SETTINGS)
    with pytest.raises(ValueError, match="no longer gives"):
        run(notebook_design(cell.format("(2,)")), replications=6, store=tmp_path, **SETTINGS)


def test_an_object_may_build_its_parts_on_first_use(tmp_path):
    class Design:
        def __init__(self):
            self._options, self.inner, self.seen = {"rare": 1e-6}, None, {}

        def __call__(self, rng):
            if self.inner is None:
                self.inner = DESIGN
            self.seen[self.inner.k] = True
            return self.inner(rng) if rng.random() > self._options["rare"] else None

    design = Design()
    for count, each in enumerate([design, design, Design()], start=1):
        assert len(run(each, replications=count, store=tmp_path, **SETTINGS)) == 4 * count
    design._options["rare"] = 2e-6
    with pytest.raises(ValueError, match="settings: design._options.rare was 1e-06"):
        run(design, replications=4, store=tmp_path, **SETTINGS)


def test_a_design_that_ignores_its_generator_cannot_resume(tmp_path):
    def design(rng):
        return DESIGN(np.random.default_rng())

    run(design, replications=2, store=tmp_path, **SETTINGS)
    with pytest.raises(ValueError, match="other than its generator"):
        run(design, replications=3, store=tmp_path, **SETTINGS)


def test_other_folders_and_newer_formats_are_refused(tmp_path):
    thesis = tmp_path / "thesis.tex"
    thesis.write_text("Chapter 1")
    for store, message in [(tmp_path, "not a simulation store"), (thesis, "is a file")]:
        with pytest.raises(ValueError, match=message):
            run(DESIGN, replications=1, store=store, **SETTINGS)
    assert list(tmp_path.iterdir()) == [thesis]

    newer = shutil.copytree(VERSION_1, tmp_path / "newer") / "settings.json"
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match="upgrade ivtools"):
        load(newer.parent)


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    """Never rewrite this folder: it stands for the stores on users' disks."""
    stored = load(VERSION_1)
    assert summarize(stored, 0)["replications"].tolist() == [3] * 4
    store = shutil.copytree(VERSION_1, tmp_path / "store")
    resumed = run(DESIGN, replications=5, store=store, **SETTINGS)
    pd.testing.assert_frame_equal(resumed, run(DESIGN, replications=5, **SETTINGS))
    assert_same(load(store), resumed)


def test_a_store_of_format_2_opens_and_resumes(tmp_path):
    """Nor this one."""
    store = shutil.copytree(VERSION_1.with_name("version_2"), tmp_path / "store")
    assert len(load(store)) == 12
    resumed = run(DESIGN, replications=5, store=store, **SETTINGS)
    pd.testing.assert_frame_equal(resumed, run(DESIGN, replications=5, **SETTINGS))
