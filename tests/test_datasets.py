import hashlib
import http.server
import io
import socket
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ivtools import Model, datasets
from ivtools.datasets import store

CONTENT = b"a,b\n1,2\n3,4\n"
SOURCE = store.Source("owner/repo/commit/tiny.csv", hashlib.sha256(CONTENT).hexdigest())
EXPECTED = pd.DataFrame({"a": [1, 3], "b": [2, 4]})


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "hang up":
            return
        self.send_response(fault if isinstance(fault, int) else self.server.status)
        if fault == 429:
            self.send_header("Retry-After", "2")
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write(self.server.content[: 5 if fault == "cut" else None])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A server on loopback in place of the real host, an empty cache and no data folder."""
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = [], 200, CONTENT
        server.faults, server.pauses = [], []
        monkeypatch.setattr(store, "time", SimpleNamespace(sleep=server.pauses.append))
        monkeypatch.setattr(store, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("IVTOOLS_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("IVTOOLS_DATA", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def load(source=SOURCE, parsed=None):
    def parse(content):
        if parsed is not None:
            parsed.append(content)
        return pd.read_csv(io.BytesIO(content))

    return store.load("tiny", parse, source)


def test_a_file_is_downloaded_and_parsed_once(server):
    parsed = []
    first = load(parsed=parsed)
    first.iloc[0, 0] = 99
    assert load(parsed=parsed).equals(EXPECTED)
    assert server.requests == ["/owner/repo/commit/tiny.csv"]
    assert parsed == [CONTENT]
    assert sorted(path.suffix for path in store.cache_folder().iterdir()) == [".csv", ".parquet"]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b.replace(b"a", b"c")]
)
@pytest.mark.parametrize(("pattern", "downloads"), [("*.parquet", 1), ("*", 2)])
def test_a_damaged_cache_is_rebuilt(server, damage, pattern, downloads):
    load()
    for path in store.cache_folder().glob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    parsed = []
    assert load(parsed=parsed).equals(EXPECTED)
    assert load(parsed=parsed).equals(EXPECTED)
    assert (len(server.requests), len(parsed)) == (downloads, 1)


def test_a_new_source_retires_the_cached_frame(server):
    load()
    server.content = CONTENT.replace(b"4", b"5")
    newer = store.Source(SOURCE.path, hashlib.sha256(server.content).hexdigest())
    assert load(newer).b.tolist() == [2, 5]


def test_loading_needs_no_writable_cache(server, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("IVTOOLS_CACHE", str(tmp_path / "file" / "cache"))
    assert load().equals(EXPECTED)


def test_the_data_folder_is_used_and_checked(server, monkeypatch, tmp_path):
    monkeypatch.setenv("IVTOOLS_DATA", str(tmp_path))
    (tmp_path / "tiny.csv").write_bytes(CONTENT)
    assert load().equals(EXPECTED)
    (tmp_path / "tiny.csv").write_bytes(b"a,b\n0,0\n")
    with pytest.raises(datasets.DataUnavailable, match="SHA-256"):
        load()
    assert server.requests == []


@pytest.mark.parametrize(
    ("status", "content"), [(404, CONTENT), (200, CONTENT[:5]), (200, CONTENT.upper())]
)
def test_a_failed_download_names_the_address_and_a_folder_that_works(server, status, content):
    server.status, server.content = status, content
    with pytest.raises(datasets.DataUnavailable) as failure:
        load()
    assert SOURCE.url in str(failure.value)
    assert f"put it in {store.cache_folder()}" in str(failure.value)
    assert list(store.cache_folder().iterdir()) == []
    (store.cache_folder() / "tiny.csv").write_bytes(CONTENT)
    assert load().equals(EXPECTED)


@pytest.mark.parametrize("faults", [[503], [500, 502, 504], ["cut"], ["hang up", 408]])
def test_a_passing_fault_is_retried(server, faults):
    server.faults = list(faults)
    assert load().equals(EXPECTED)
    assert server.pauses == list(store.PAUSES[: len(faults)])


def test_the_server_may_say_when_to_come_back(server):
    server.faults = [429]
    assert load().equals(EXPECTED)
    assert server.pauses == [2]


@pytest.mark.parametrize(("status", "attempts"), [(404, 1), (403, 1), (503, 4)])
def test_a_lasting_fault_ends_the_attempts(server, status, attempts):
    server.status = status
    with pytest.raises(datasets.DataUnavailable, match=str(status)):
        load()
    assert len(server.requests) == attempts


def test_a_download_loads_no_widget_bar(server):
    """In a notebook without ipywidgets, importing tqdm's widget bar prints a warning."""
    code = (
        f"import sys; from ivtools.datasets import store; store._request({SOURCE.url!r});"
        "print([name for name in sys.modules if name.startswith('tqdm')])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")


def test_a_silent_server_is_given_up(server, monkeypatch):
    monkeypatch.setattr(store, "PATIENCE", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(store, "HOST", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(datasets.DataUnavailable, match="ak80.rda"):
            datasets.angrist_krueger()


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_missing_data_skips_but_fails_in_ci(server, real_data, monkeypatch, ci, outcome):
    server.status = 404
    monkeypatch.setenv("CI", ci)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="fhl.rda") as raised:
        real_data(datasets.patent_examiners)
    assert raised.type is outcome.Exception


def fitted(x, z):
    """Projection on z, at a tolerance above the float32 rounding of the weather shares."""
    return z @ np.linalg.lstsq(z, x, rcond=1e-6)[0]


def rank(z):
    return np.linalg.matrix_rank(z, rtol=1e-6)


def weather(frame):
    return frame.filter(regex="^(temp|precip|rain|snow)_").to_numpy()


def test_census(census):
    assert census.shape == (329_509, 10)
    assert census.index.equals(pd.RangeIndex(329_509))
    years = pd.get_dummies(census.yob, dtype=float).to_numpy()
    x = census.education - fitted(census.education, years)
    assert x @ census.lwage / (x @ x) == pytest.approx(0.0710810458, abs=1e-9)


def test_examiners_and_judges(examiners, judges):
    assert len(examiners) == 34_435
    assert examiners.examiner.dtype == "category"
    assert len(judges) == 331_971
    assert judges.judge_pre.nunique() == 8
    assert judges.bailDate.min() == pd.Timestamp("2006-09-13")


def test_the_china_shock_gives_the_estimate_of_shift_share_se(real_data):
    data, shares, sic = real_data(datasets.china_shock)
    assert shares.shape == (1444, 770) and shares.columns.equals(sic.index)
    assert not shares.filter(like="_2000")[~data.t2].to_numpy().any()
    assert fitted(data.IV, shares.to_numpy()) == pytest.approx(data.IV, abs=1e-3)
    controls = " + ".join(["t2", *data.filter(regex="^l_"), "division"])
    model = Model.from_formula(f"d_sh_empl ~ {controls} | shock ~ IV", data, weights="weights")
    assert model.fit("2sls").params.item() == pytest.approx(-0.774226659, abs=1e-8)


def test_movie_rows_are_the_three_days_of_each_weekend(movies):
    assert movies.date.is_monotonic_increasing and movies.date.is_unique
    assert movies.date.iloc[[0, -1]].astype(str).tolist() == ["2002-01-18", "2012-11-25"]
    assert (movies.date - movies.opening_saturday).dt.days.tolist() == [-1, 0, 1] * 557


def test_movie_estimates_match_a_separate_implementation(movies):
    x, later = movies.sales_1.to_numpy(), movies.filter(regex="sales_[2-6]").to_numpy()
    assert (weather(movies).shape[1], rank(weather(movies))) == (52, 48)
    x_hat = fitted(x, weather(movies))
    two_stage, ols = x_hat @ later / (x_hat @ x), x @ later / (x @ x)
    assert two_stage == pytest.approx([0.450, 0.258, 0.169, 0.117, 0.094], abs=5e-4)
    assert ols == pytest.approx([0.420, 0.236, 0.143, 0.090, 0.062], abs=5e-4)


def test_the_authors_first_stage_gives_the_published_f(real_data, movies):
    first = real_data(datasets.gilchrist_sands_first_stage)
    assert first.date.equals(movies.date)
    assert (weather(first).shape[1], rank(weather(first))) == (52, 48)

    def robust_f(names):
        """HC1, with an intercept: the instruments' means are not quite zero."""
        x, z = first.sales_1.to_numpy(), (first[names] - first[names].mean()).to_numpy()
        scores = z * (x - fitted(x, z))[:, None]
        n, k = z.shape
        return z.T @ x @ np.linalg.solve(scores.T @ scores, z.T @ x) / k * (n - k - 1) / n

    assert robust_f(["temp_75_sun"]) == pytest.approx(38.80, abs=0.005)
    assert robust_f(["temp_75_sun", "temp_50_sat"]) == pytest.approx(25.86, abs=0.005)
    assert robust_f(datasets.gilchrist_sands_instruments().columns) == pytest.approx(3.8, abs=0.005)


def test_movie_instrument_sets(movies):
    sets = {count: datasets.gilchrist_sands_instruments(count) for count in (36, 48, 524)}
    assert [(z.shape[1], rank(z)) for z in sets.values()] == [(36, 34), (48, 48), (524, 524)]
    assert rank(np.hstack([sets[48], weather(movies)])) == 48
    assert sets[524].temp_75_sun_x_rain_sat.equals(movies.temp_75_sun * movies.rain_sat)
    with pytest.raises(ValueError, match="instrument set"):
        datasets.gilchrist_sands_instruments(52)


def test_the_simulated_census_has_the_real_one_s_types(census):
    assert datasets.simulated_census(100).dtypes.equals(census.dtypes)


def test_the_simulated_census_is_seeded():
    first = datasets.simulated_census(500, seed=1)
    assert first.equals(datasets.simulated_census(500, seed=1))
    assert not first.equals(datasets.simulated_census(500, seed=2))
    with pytest.raises(ValueError, match="n must be a whole number"):
        datasets.simulated_census(0)


def test_simulated_instruments_are_weak_and_valid_and_schooling_is_endogenous():
    men = datasets.simulated_census(6000, return_to_schooling=0.3)
    cells = [men.qob.astype(str) + men[by].astype(str) for by in ("yob", "sob")]
    w = pd.get_dummies(men[["black", "married", "smsa", "yob", "sob", "division"]].astype(str))
    w = w.to_numpy(float)
    both = np.hstack([w, *map(pd.get_dummies, cells)])
    targets = np.column_stack([men.education, men.lwage - 0.3 * men.education])
    short, long = targets - fitted(targets, w), targets - fitted(targets, both)
    k, freedom = rank(both) - rank(w), len(men) - rank(both)
    first_stage_f, error_f = ((short**2).sum(0) / (long**2).sum(0) - 1) * freedom / k
    # Three standard deviations of a noncentral F, and of a central one.
    assert first_stage_f == pytest.approx(2.4, abs=0.6)
    assert error_f == pytest.approx(1, abs=0.32)
    x, error = short.T
    assert x @ error / (x @ x) == pytest.approx(0.06, abs=0.01)
