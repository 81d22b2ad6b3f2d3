"""A saved fit comes back whole, and anything else is refused with a reason."""

import hashlib
import json
import os
import random
from dataclasses import fields, is_dataclass, replace

import numpy as np
import polars as pl
import pytest

from invented import invent, sample_frame
from mixedord import DataError, MixedordError, ModelError
from mixedord.predict.batch import predict
from mixedord.predict.effects import random_effects
from mixedord.results import Test, VcovInfo
from mixedord.storage import model_file
from mixedord.storage.atomic import replacing
from mixedord.storage.model_file import load, save

DATA = sample_frame()
FORMULA = "y ~ bs(w, df=4) + text * flag + C(n) + (1 + x | school) + (1 | school:class)"
INVENTED = invent(FORMULA, DATA, link="logit", het="x", nominal="size")
ODD_FLOATS = np.resize([-0.0, np.inf, 5e-324], (1, len(INVENTED.parameters)))
FIT = replace(
    INVENTED,
    model_test=Test("Wald", np.nan, 0, np.nan, note="é\U0001f600</script>"),
    vcov_info=VcovInfo("bootstrap", replicates=ODD_FLOATS, df=3.0),
    stored={"N": 3, "display": {"float": "nan", "pair": (1, None)}, "ilog": [-np.inf, 1.5]},
)


def same(a, b):
    if is_dataclass(a):
        return all(same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a))
    if isinstance(a, np.ndarray):
        return a.shape == b.shape and a.tobytes() == b.tobytes()
    if isinstance(a, tuple):
        return isinstance(b, tuple) and len(a) == len(b) and all(map(same, a, b))
    return repr(a) == repr(b) or (isinstance(a, float) and a == b)


@pytest.fixture
def path(tmp_path):
    save(FIT, tmp_path / "model.json")
    return tmp_path / "model.json"


def signed(document):
    """The text of a document whose checksum is made right again, as docs/model-files.md says."""
    body = json.dumps(document["results"], sort_keys=True, separators=(",", ":"))
    return json.dumps(document | {"sha256": hashlib.sha256(body.encode()).hexdigest()})


def test_every_bit_comes_back(path):
    assert same(FIT, load(path))
    assert predict(load(path), DATA, se=True).equals(predict(FIT, DATA, se=True))


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("choice ~ x + C(I(w * 0 + n / 2))", "unordered"),
        ("censored(v, lower=0) ~ poly(x, 2) + I(text == 'a') + offset(w)", "interval"),
        ("flag ~ I(" + " + ".join(["x"] * 97) + ")", "ordered"),
    ],
)
def test_other_kinds(path, formula, kind):
    fit = invent(formula, DATA, kind)
    save(fit, str(path))
    assert same(fit.estimates, load(str(path)).estimates)
    assert predict(load(path), DATA, "density").equals(predict(fit, DATA, "density"))


def test_the_file_is_strict_json_and_may_be_reformatted(path):
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    path.write_text(json.dumps(dict(reversed(document.items())), indent=2), encoding="utf-8-sig")
    assert same(FIT, load(path))


def test_the_size_does_not_grow_with_the_rows(path):
    sizes = []
    for rows in (300, 30_000):
        save(invent("y ~ x + text + (1 | school)", sample_frame(rows)), path)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_a_truncated_file_is_refused(path):
    content = path.read_bytes()
    for end in range(40, len(content) - 1, len(content) // 50):
        path.write_bytes(content[:end])
        with pytest.raises(DataError, match="truncated or damaged"):
            load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(path):
    content, draw, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(80):
        at, byte = draw.randrange(len(content)), draw.choice(b'0189.-e",}]\xff\0')
        path.write_bytes(content[:at] + bytes([byte]) + content[at + 1 :])
        try:
            assert same(FIT, load(path))
        except DataError:
            refused += 1
    assert refused > 60


def places(node):
    """Every container and key in a document, but only the first few of a long list."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 4)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.filterwarnings("ignore::mixedord.MixedordWarning")
def test_edits_under_a_right_checksum_never_crash(path):
    document, draw, refused = json.loads(path.read_text()), random.Random(0), 0
    odd = [None, True, -1, 0, 1, 7, 10**30, 0.5, 1e308, "", "x", "col", [], [0], {"float": "nan"}]
    for node, key in draw.choices(list(places(document["results"])), k=80):
        kept = node[key]
        alike = [value for value in odd if type(value) is type(kept)]
        node[key] = draw.choice(odd + 8 * alike)
        path.write_text(signed(document))
        node[key] = kept
        try:
            fit = load(path)
            predict(fit, DATA[:3], se=True)
            random_effects(fit, "modes")
        except MixedordError:
            refused += 1
    assert 20 < refused < 80


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=99), "version 99, which is newer"),
        (lambda d: d.update(version="1"), "header"),
        (lambda d: d.update(format="other"), "not a model file"),
        (lambda d: d["results"].update(colour=1), "'colour', which may be from a newer mixedord"),
        (lambda d: d["results"].update(command="y ~ \ud800"), "surrogates not allowed"),
        (lambda d: d["results"].pop("vcov"), "results lacks 'vcov'"),
        (lambda d: d["results"].update(link="cauchit"), "results.link cannot be 'cauchit'"),
        (lambda d: d["results"]["parameters"].pop(), "do not match"),
        (lambda d: d["results"]["coding"]["outcome"]["source"].update(op="eval"), "not an oper"),
        (lambda d: d["results"].update(nobs=0), "a count is impossible"),
        (lambda d: d["results"].update(rank=10**400), "a count is impossible"),
        (lambda d: d["results"]["stored"].update(display=1), "stored.display cannot be 1"),
        (lambda d: d["results"]["stored"].update(wexp="= w"), "weights have no type"),
        (lambda d: d["results"].update(vcov_root={"array": [[0, 10**9], []]}), "vcov_root cannot"),
        (lambda d: d["results"]["variance"].update(replicates={"array": [[0], []]}), "not match"),
        (lambda d: d["results"]["coding"]["levels"].__imul__(501), "over 1,000 levels"),
        (lambda d: d["results"]["coding"]["mean"]["terms"].__imul__(1000), "over 10,000 columns"),
    ],
)
def test_refusals_give_the_reason(path, edit, message):
    document = json.loads(path.read_text())
    edit(document)
    path.write_text(signed(document))
    with pytest.raises(DataError, match=message):
        load(path)


def test_code_in_a_file_stays_text(path):
    code = f"__import__('os').mkdir({str(path.parent / 'ran')!r})"
    document = json.loads(path.read_text())
    document["results"]["command"] = f"y ~ I({code})"
    document["results"]["coding"]["mean"]["terms"][0]["name"] = code
    path.write_text(signed(document))
    assert predict(load(path), DATA).equals(predict(FIT, DATA))
    assert not (path.parent / "ran").exists()


def test_other_files_are_refused(path):
    for content in (b"", b"a,b\n1,2", b"[1]", b"\x80\x04K\x01.", b"[" * 10**5):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not a model file"):
            load(path)


def test_bad_paths_and_sizes(path, monkeypatch):
    for bad in (path.parent, path.parent / "no" / "such.json", 3, "a\0b"):
        for call in (load, lambda bad: save(FIT, bad)):
            with pytest.raises(DataError):
                call(bad)
    monkeypatch.setattr(model_file, "MAX_BYTES", 1000)
    with pytest.raises(DataError, match="the limit for a model file"):
        load(path)
    with pytest.raises(ModelError, match="the limit for a model file"):
        save(FIT, path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path):
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), replacing(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(ModelError, match="cannot be saved"):
        save(replace(FIT, stored={"rows": pl.DataFrame()}), path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="modes and links differ")
def test_a_write_follows_links_and_keeps_permissions(path):
    link = path.with_name("link.json")
    link.symlink_to(path)
    path.chmod(0o600)
    with replacing(link) as draft:
        draft.write_text("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o600
