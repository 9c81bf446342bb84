import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import make_data

import plaqr_formula as pq

REFERENCE = Path(__file__).parent / "reference"


def rewrite(path, change):
    stored = xr.load_dataset(path, engine="h5netcdf")
    change(stored.attrs)
    stored.attrs["checksum"] = f"{zlib.crc32(stored.attrs['model'].encode()):08x}"
    stored.drop_encoding().to_netcdf(path, engine="h5netcdf")


def test_without_data(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pq.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(data), fit.predict())
    xr.testing.assert_identical(loaded.path, fit.path)
    assert repr(loaded) == repr(fit)
    assert all(getattr(loaded.plot, name)().has_data() for name in ("path", "coef", "smooth"))
    for call in (loaded.predict, loaded.residuals, loaded.infer, loaded.update, loaded.partitions):
        with pytest.raises(pq.PlaqrError, match="data=True"):
            call()
    xr.testing.assert_identical(loaded.update(data=data).coef(), fit.coef())
    plain = xr.load_dataset(tmp_path / "fit.nc")
    np.testing.assert_array_equal(plain["coef"], fit.path["coef"])
    assert plain.attrs["format_version"] == 1


def test_transforms_and_every_dtype_survive(data, tmp_path):
    data = data.assign(
        when=pd.date_range("2020-01-01", periods=120),
        band=pd.cut(data["x9"], 3),
        flag=data["x8"] > 0,
        count=data["w"].astype("Int64"),
    ).set_axis([f"row{i}" for i in range(120)])
    right = (
        "poly(x0, 2) + bs(x1, df=4) + cr(x2, df=3):flag + scale(x3) + band + C(count, contr.sum)"
    )
    fit = pq.fit(
        f"np.exp(y / 9) ~ {right} + C(g, Treatment('b'))", data, weights=data["w"].to_numpy()
    )
    fit.save(tmp_path / "fit.nc", data=True)
    loaded = pq.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.predict(data[:3]), fit.predict(data[:3]))
    xr.testing.assert_identical(loaded.residuals(), fit.residuals())
    xr.testing.assert_identical(loaded.update(tau=0.3).coef(), fit.update(tau=0.3).coef())


def test_format_version_1_still_opens():
    loaded = pq.load(REFERENCE / "version1.nc")
    expected = pd.read_csv(REFERENCE / "version1.csv")
    np.testing.assert_allclose(loaded.predict(expected), expected[["q25", "q75"]], rtol=1e-12)
    np.testing.assert_allclose(
        loaded.predict()[: len(expected)], expected[["q25", "q75"]], rtol=1e-12
    )
    assert "s(z, by=g)" in repr(loaded)
    assert loaded.screening()["kept"].sum() == 8
    with pytest.warns(pq.PlaqrWarning, match="medians"):
        np.testing.assert_allclose(loaded.update().best["loss"], loaded.best["loss"], rtol=0.1)


def test_bad_files(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    rewrite(path, lambda attrs: attrs.update(format_version=99))
    with pytest.raises(pq.PlaqrError, match="version 99.*Upgrade"):
        pq.load(path)
    for content in (
        whole[: len(whole) // 2],
        whole[:-10],
        b"",
        b"y,x\n1,2\n",
        whole.replace(b"n_used", b"n_usee"),
    ):
        path.write_bytes(content)
        with pytest.raises(pq.PlaqrError, match="truncated, damaged"):
            pq.load(path)


def test_a_failed_save_leaves_the_old_file(data, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    with pytest.raises(pq.PlaqrError, match="cannot be saved"):
        pq.fit("y ~ x0", data.assign(odd=object())).save(path, data=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit.nc", "old")]


def test_own_code_needs_trust(data, tmp_path):
    def halve(values):
        return values / 2

    fit = pq.fit("y ~ halve(x0)", data)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(pq.PlaqrError, match="trusted=True"):
        pq.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        pq.load(tmp_path / "fit.nc", trusted=True).predict(data), fit.predict()
    )


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "np.save('{}', x0)", "x0.to_csv('{}')", "I([open][0]('{}', 'w'))"]
)
@pytest.mark.parametrize("old", ["y ~ np.exp(x0)", "np.exp(x0)"], ids=["formula", "everywhere"])
def test_an_edited_file_runs_nothing(tmp_path, code, old):
    path, target = tmp_path / "fit.nc", tmp_path / "made.npy"
    pq.fit("y ~ np.exp(x0)", make_data()).save(path, data=True)
    new = old.replace("np.exp(x0)", json.dumps(code.format(target))[1:-1])
    rewrite(path, lambda attrs: attrs.update(model=attrs["model"].replace(old, new)))
    with pytest.raises(pq.PlaqrError, match="trusted=True"):
        pq.load(path).update()
    assert not target.exists()
