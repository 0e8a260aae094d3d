"""FLR's objects and R's workspaces, in files that are written here as R writes them."""

import json
import struct
from typing import NamedTuple

import numpy as np
import pytest

import hmjax
from hmjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::hmjax.InputWarning")

YEARS, AGES = np.arange(1991, 2003), np.arange(1, 5)
RECRUITS, SSB = 1000.0 + np.arange(12) * 37 % 101, 80.0 + np.arange(12)
WEIGHT, MATURITY = np.outer(0.2 * AGES, 1 + np.arange(12) / 100), np.array([[0], [0.5], [1], [1]])
F, M = np.array([[0.1], [0.3], [0.5], [0.2]]), 0.2
LIST, S4, ALTREP = 19, 25, 238


class R(NamedTuple):
    """A value with attributes. `kind` is R's code for its type, if the value does not show it."""

    value: object
    attributes: dict
    kind: int = 0


def whole(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def text(word):
    return whole(9, len(word)) + word.encode("latin_1")


def pairs(members):
    links = (whole(0x402, 1) + text(name) + packed(one) for name, one in members.items())
    return b"".join(links) + whole(254)


def packed(thing):
    """An object in R's XDR serialisation. Bytes stand as they are."""
    if thing is None or isinstance(thing, bytes):
        return thing or whole(254)
    if isinstance(thing, dict):
        thing = R([*thing.values()], {"names": [*thing]}, LIST)
    value, attributes, kind = thing if isinstance(thing, R) else R(thing, {})
    if kind:
        body = b"" if kind == S4 else whole(len(value)) + b"".join(map(packed, value))
    elif (flat := np.ravel(value, order="F")).dtype.kind == "U":
        kind, body = 16, whole(len(flat)) + b"".join(map(text, flat))
    else:
        kind, form = (13, ">i4") if flat.dtype.kind == "i" else (14, ">f8")
        body = whole(len(flat)) + flat.astype(form).tobytes()
    flags = kind | 0x100 * ("class" in attributes) | 0x200 * bool(attributes)
    return whole(flags) + body + (pairs(attributes) if attributes else b"")


def array(values, labels, **attributes):
    """Its `dim` has names, as `lengths(labels)` leaves them."""
    shape = [*map(len, labels.values())]
    names = {name: [*map(str, own)] for name, own in labels.items()}
    values = np.reshape(values, np.shape(values) + (1,) * (len(shape) - np.ndim(values)))
    attributes |= {"dim": R(shape, {"names": [*labels]}), "dimnames": names}
    return R(np.broadcast_to(values * 1.0, shape), attributes)


def quant(values, ages=AGES, years=YEARS, unit=("unique",), iters=(1,), units="NA", by="age"):
    labels = {by: ages, "year": years, "unit": unit, "season": ["all"], "area": ["unique"]}
    return array(values, labels | {"iter": iters}, units=[units], **{"class": ["FLQuant"]})


def numbers():
    found = np.outer(np.exp(-0.4 * (AGES - 1)), RECRUITS)
    for year in range(1, len(YEARS)):
        left = found[:, year - 1] * np.exp(-F[:, 0] - M)
        found[1:, year] = left[:-1] + np.array([0, 0, left[-1]])
    return found


def stock(kind=S4, unit=("unique",), by="age", **changed):
    values = {"stock.n": numbers(), "stock.wt": WEIGHT, "catch.wt": WEIGHT * 2, "mat": MATURITY}
    values |= {"m": M, "m.spwn": 0.5, "harvest.spwn": 0.5}
    slots = {name: quant(own, unit=unit, by=by) for name, own in values.items()}
    slots |= {"harvest": quant(F, unit=unit, units="f"), "catch": quant(np.nan, ["all"], unit=unit)}
    slots["range"] = R([1.0, 4, 4, 2, 3], {"names": "min max plusgroup minfbar maxfbar".split()})  # noqa: SIM905
    return R([], slots | changed | {"class": ["FLStock"]}, kind)


TRUE_SSB = (numbers() * WEIGHT * MATURITY * np.exp(-(F + M) / 2)).sum(0)


@pytest.fixture
def save(tmp_path):
    def write(**objects):
        file = tmp_path / "work.RData"
        file.write_bytes(b"RDX2\nX\n" + whole(2, 0x40201, 0x20300) + pairs(objects))
        return file

    return write


@pytest.mark.parametrize("kind", [S4, LIST])
def test_an_flstock_gives_its_series_sizes_and_fbar(save, kind):
    file = save(x=stock(kind))
    frame = hmjax.read_recruitment(file, lag=0)
    np.testing.assert_allclose(frame[["year", "ssb", "recruits"]].T, [YEARS, TRUE_SSB, RECRUITS])
    np.testing.assert_allclose(hmjax.read_at_age(file, sizes=True), WEIGHT.T)
    np.testing.assert_allclose(hmjax.read_biology(file).table["selectivity"], F[:, 0] / 0.4)
    own = hmjax.read_biology(file, f_ages=(3, 3))
    np.testing.assert_allclose(own.table["selectivity"], F[:, 0] / 0.5)


def test_the_slot_that_a_refusal_offers_can_be_read(save):
    file = save(x=stock())
    with pytest.raises(hmjax.InputError, match=r"'catch\.wt'.*--where slot=stock\.wt"):
        hmjax.read_at_age(file)
    np.testing.assert_allclose(hmjax.read_at_age(file, where={"slot": "stock.wt"}), WEIGHT.T)
    caught = hmjax.read_at_age(file, where={"slot": "catch.wt"}, sizes=True)
    np.testing.assert_allclose(caught, 2 * WEIGHT.T)


@pytest.mark.parametrize("lag", [0, 2])
def test_an_flsr_is_paired_by_place_whatever_its_iterations_are_called(save, lag):
    slots = {
        "rec": quant(RECRUITS[None], [lag], YEARS + lag, iters=["none"]),
        "ssb": quant(SSB[None], ["all"]),
        "class": ["FLSR"],
    }
    frame = hmjax.read_recruitment(save(x=R([], slots, S4)))
    np.testing.assert_array_equal(
        frame[["year", "ssb", "recruits"]].T, [YEARS + lag, SSB, RECRUITS]
    )


def test_a_slot_with_one_iteration_holds_in_all_of_them(save):
    both = numbers()[..., None, None, None, None] * [1, 3]
    file = save(x=stock(**{"stock.n": quant(both, iters=[1, 2])}))
    with pytest.raises(hmjax.InputError, match="--where iter=1"):
        hmjax.read_recruitment(file)
    np.testing.assert_allclose(hmjax.read_recruitment(file, where={"iter": 2})["ssb"], 3 * TRUE_SSB)


def test_sexes_are_summed_and_fleets_are_not(save):
    sexes = hmjax.read_recruitment(save(x=stock(unit=["F", "M"])))
    np.testing.assert_allclose(sexes["ssb"], 2 * TRUE_SSB)
    with pytest.raises(hmjax.InputError, match="seem to be fleets"):
        hmjax.read_recruitment(save(x=stock(unit=["A", "B"])))


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (stock(by="len"), "is by length"),
        (stock(**{"stock.n": quant(np.nan)}), "with no stock.n"),
        (stock(harvest=quant(np.nan)), "harvest, which is empty"),
        (stock(harvest=R([1.0], {"dim": [2, 2]})), "cannot be read as R's data"),
    ],
)
def test_a_stock_that_cannot_serve_is_refused_by_its_cause(save, odd, cause):
    with pytest.raises(hmjax.InputError, match=cause):
        hmjax.read_recruitment(save(x=odd))


def compact(name, state):
    """A vector in one of R's alternative representations."""
    info = whole(2, 1) + text(name) + whole(2, 1) + text("base") + whole(2) + packed([13])
    return whole(ALTREP) + info + whole(254) + packed(state) + whole(254)


ODD = {
    "a loose FLQuant": {"f": quant(F)},
    "an index with iterations": {"index": quant(F, iters=[1, 2])},
    "raw bytes": {"raw": whole(24, 2) + b"ab"},
    "a function of R's own": {"mean": whole(0x403, 250, 254, 254)},
    "bytecode with a function among its constants": {
        "f": whole(21, 0) + packed([1]) + whole(1, 3) + whole(0x403, 253, 254, 254)
    },
    "a weak reference": {"weak": whole(23), "again": whole(0x2FF)},
    "a damaged matrix": {"bad": R([1.0], {"dim": [2, 2]})},
    "a dimension without labels": {
        "m": R([1.0, 2], {"dim": [1, 2], "dimnames": {"a": None, "b": ["x", "y"]}})
    },
    "a name in Latin-1": {"\xe5r": [1.0]},
    "a billion numbers": {"k": compact("compact_intseq", [1e9, 1, 1])},
    "a package's own vector": {"k": compact("lazy", [1.0])},
    "a stock by length": {"len": stock(by="len")},
    "a thousand iterations": {"mc": stock(m=quant(M, iters=range(15_000)))},
    "hundreds of objects": {f"x{k}": [1.0] for k in range(400)},
}


@pytest.mark.parametrize("name", ODD)
def test_an_odd_object_does_not_spoil_a_workspace(save, name):
    frame = hmjax.read_recruitment(save(**ODD[name], cod=stock()))
    np.testing.assert_allclose(frame["ssb"], TRUE_SSB)


def test_an_object_that_is_left_out_is_named_and_gives_its_cause_when_asked_for(save):
    file = save(hake=stock(by="len"), model=R([], {"stock": stock(), "class": ["FLom"]}, S4))
    with pytest.warns(hmjax.InputWarning, match="unreadable: 'hake'"):
        assert len(hmjax.read_recruitment(file, lag=0)) == 12
    assert len(hmjax.read_recruitment(file, sheet="model@stock")) == 12
    with pytest.raises(hmjax.InputError, match="'hake' is by length"):
        hmjax.read_recruitment(file, sheet="hake")


def test_a_matrix_whose_shape_has_names(save):
    matrix = array(np.c_[SSB, RECRUITS], {"year": YEARS, "what": ["ssb", "recruits"]})
    np.testing.assert_array_equal(hmjax.read_recruitment(save(x=matrix)).T, [YEARS, SSB, RECRUITS])


def test_an_flbrp_gives_its_observed_series(save):
    slots = {"rec.obs": quant(RECRUITS[None], [1]), "ssb.obs": quant(SSB[None], ["all"])}
    slots |= {"stock.n": quant(5, years=range(1, 102)), "stock.wt": quant(1, years=[1])}
    frame = hmjax.read_recruitment(save(x=R([], slots | {"class": ["FLBRP"]}, S4)))
    np.testing.assert_array_equal(frame[["year", "ssb", "recruits"]].T, [YEARS, SSB, RECRUITS])


def test_flrs_own_examples(reference):
    herring = hmjax.read_recruitment(reference / "as-saved" / "nsher.RData")
    assert (len(herring), *herring.iloc[0]) == pytest.approx((45, 1960, 185.82119, 1208.6))
    plaice = hmjax.read_biology(reference / "as-saved" / "ple4.RData")
    assert plaice.reading.f_ages == (2, 6)
    assert plaice.table["selectivity"].loc[2:6].mean() == pytest.approx(1)


@pytest.mark.thorough
def test_advice_on_an_flstock_is_in_its_fbar(save, capsys):
    points = ["--fmsy", "0.2", "--blim", "100", "--btrigger", "150", "--recruits", "1000"]
    file = save(ling=stock(harvest=quant(2 * F, units="f")), cod=stock())
    assert not main(
        ["advice", str(file), "--sheet", "cod", *points, "--replicates", "20", "--json"]
    )
    options = json.loads(capsys.readouterr().out)["options"]
    assert [row["f"] for row in options if row["basis"] == "F = F2003"] == pytest.approx([0.4])
