import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackreco import InputError
from trackreco.core.decay_descriptor import parse_decay
from trackreco.core.particles import particle_by_name


def codes(particle):
    return [particle.pdg, *map(codes, particle.daughters)] if particle.daughters else particle.pdg


@pytest.mark.parametrize(
    "text",
    [
        "Xi- -> (Lambda -> p pi-) pi-",
        "Xi-->(Lambda->p pi-)pi-",
        " Xi- → ( Lambda → proton -211 ) pi- ",
    ],
)
def test_a_chain_and_its_conjugate(text):
    assert codes(parse_decay(text)) == [3312, [3122, 2212, -211], -211]
    assert codes(parse_decay(text).conjugate) == [-3312, [-3122, -2212, 211], 211]


def test_names_may_hold_brackets():
    decay = parse_decay("B0 -> (J/psi(1S) -> mu+ mu-) (K*(892)0 -> K+ pi-)")
    assert codes(decay) == [511, [443, -13, 13], [313, 321, -211]]
    assert decay.daughters[1].width == pytest.approx(0.047, abs=0.002)


def test_a_mass_may_be_stated():
    heavy, nucleus = map(parse_decay, ["A'[100 MeV, 0] -> e+ e-", "1010010030 [2.991] -> He3 pi-"])
    assert (heavy.pdg, heavy.mass, heavy.is_prompt) == (0, pytest.approx(0.1), True)
    assert (nucleus.conjugate.pdg, nucleus.conjugate.charge) == (-1010010030, -1)
    assert parse_decay("Lambda[1.12] -> p pi-").conjugate.mass == 1.12


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("K0S -> pi+ pi+", "conserve charge"),
        ("K0S -> p pbar", "heavier"),
        ("Lambda[1.0] -> p pi-", "heavier"),
        ("K0S pi+ pi-", "then '->'"),
        ("K0S -> pi+", "two daughters"),
        ("Lamda -> p pi-", "did you mean 'Lambda'"),
        ("Xi- -> Lambda -> p pi- pi-", "in brackets"),
        ("Xi- -> (Lambda -> p pi- pi-", "not closed"),
        ("Xi- -> pi- (Lambda -> p pi-", "not closed"),
        ("K0S -> pi+ pi-)", "closes nothing"),
        ("K0S -> pi+[0.1] pi-", "only a particle that decays"),
        ("X[1 T] -> e+ e-", "unit of energy"),
        ("K0S -> " + "(K0S -> " * 1000, "more than 200 words"),
    ],
)
def test_impossible_decays_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_decay(text)


@given(
    st.lists(st.sampled_from(["K0S", "pi+", "pi-", "->", "(", ")", "[", "]", "1", ",", " ", "X"]))
)
def test_any_text_is_a_decay_or_a_clear_error(words):
    try:
        assert len(parse_decay("".join(words)).daughters) >= 2
    except InputError as error:
        assert "".join(words)[:200] in str(error)


NEUTRAL = st.recursive(
    st.sampled_from([["pi+", "pi-"], ["K-", "pi+"], ["p", "e-"]]),
    lambda inner: st.lists(inner, min_size=2, max_size=3),
    max_leaves=5,
)


@given(NEUTRAL, st.sampled_from([" ", "  ", "\t"]), st.sampled_from(["->", " -> ", " → "]))
def test_any_tree_comes_back_as_it_was_written(tree, space, arrow):
    def written(daughters, mass):
        parts = (
            one if isinstance(one, str) else f"({written(one, mass / 4)})" for one in daughters
        )
        return f"phi[{mass} GeV]{arrow}{space.join(parts)}"

    def shape(particle):
        return [shape(one) for one in particle.daughters] or particle.pdg

    def codes(part):
        return particle_by_name(part).pdg if isinstance(part, str) else list(map(codes, part))

    assert shape(parse_decay(written(tree, 4096))) == codes(tree)
