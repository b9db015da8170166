from semidense_slam import kernels
from semidense_slam.mapping import subpixel


def test_a_change_to_an_inlined_helper_outdates_the_cache(tmp_path, monkeypatch):
    package = tmp_path / "semidense_slam"
    package.mkdir()
    (package / "user.py").write_text("import numba\nfrom semidense_slam.helper import step\n")
    monkeypatch.setattr(kernels, "_ROOT", tmp_path)
    stamps = []
    for version in (1, 1, 2):
        (package / "helper.py").write_text(f"import numba\nstep = {version}\n")
        kernels._fingerprint.cache_clear()
        stamps.append(kernels._fingerprint(package / "user.py"))
    kernels._fingerprint.cache_clear()
    assert stamps[0] == stamps[1] != stamps[2]


def test_numba_keys_its_cache_by_that_fingerprint():
    index = subpixel.fit_pixels._cache._cache_file
    assert index._source_stamp == kernels._fingerprint(kernels.Path(subpixel.__file__))
