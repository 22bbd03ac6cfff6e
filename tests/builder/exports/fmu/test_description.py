"""What an FMU says of itself."""

from dataclasses import replace

import pytest
from fmpy import read_model_description
from fmpy.validation import validate_fmu

from fmu_host import Built, unpacked
from synthetic import KINDS, surrogate_of_kind


@pytest.mark.parametrize("kind", KINDS)
def test_fmpy_finds_no_fault(kind, version, tmp_path):
    unpacked(surrogate_of_kind(kind, nodes=10), tmp_path, version)
    assert validate_fmu(str(tmp_path / "model.fmu")) == []


def test_variables_have_their_roles_units_and_ranges(driven):
    found = {v.name: v for v in driven.description.modelVariables}
    p, u, y, status = (found[name] for name in ("p1", "u0", "y2", "trust_status"))
    assert (p.causality, p.variability, p.unit) == ("parameter", "tunable", "W/(m K)")
    assert (float(p.start), float(u.start), p.description) == (5.5, 0, "From 1 to 10 in training")
    assert [p.min, p.max, u.min, u.max] == [None] * 4, "a host would enforce them"
    assert (u.causality, y.causality, y.unit, status.causality) == (
        "input",
        "output",
        "K",
        "output",
    )
    assert [output.dependencies for output in driven.description.outputs] == [[]] * 4
    assert p in driven.description.initialUnknowns[0].dependencies
    base = next(unit.baseUnit for unit in driven.description.unitDefinitions if unit.name == p.unit)
    assert (base.kg, base.m, base.s, base.K, base.factor) == (1, 1, -3, -1, 1)


def test_a_large_mesh_does_not_enlarge_the_description(driven):
    assert (driven.folder / "modelDescription.xml").stat().st_size < 40_000


def test_without_the_field_there_is_neither_its_variable_nor_its_table(version, tmp_path):
    unpacked(surrogate_of_kind("driven"), tmp_path, version, field=False, precision="float64")
    assert b"temperature" not in (tmp_path / "modelDescription.xml").read_bytes()
    header = (tmp_path / "sources" / "sample.h").read_text()
    assert "SAMPLE_N_FIELD 0" in header
    assert "typedef double" in header


def test_each_option_changes_the_token(tmp_path):
    tokens = []
    for options in ({}, {}, {"field": False}, {"precision": "float64"}, {"name": "other"}):
        unpacked(surrogate_of_kind("linear"), tmp_path, 2, **options)
        tokens.append(read_model_description(tmp_path, validate=False).guid)
    assert tokens[0] == tokens[1]
    assert len(set(tokens)) == 4


def test_hostile_names_stay_text_and_distinct(version, tmp_path):
    surrogate = surrogate_of_kind("driven")
    d, markup = surrogate.description, '<a b="&">%s%n #r1# */ ??/ {{ λ }} model_step'

    def named(variables, *names):
        return tuple(replace(v, name=n, unit=markup) for v, n in zip(variables, names, strict=True))

    d = replace(
        d,
        parameters=named(d.parameters, "time", "trust_status"),
        inputs=named(d.inputs, markup, "é" * 600),
        outputs=named(d.outputs, "a\tb\x01", "time_2", "coefficients[1]"),
        fields=named(d.fields, "trust_status"),
        time_unit=markup,
    )
    built = Built(replace(surrogate, description=d), tmp_path, version, name="fmi2Functions</>\n")
    assert validate_fmu(str(tmp_path / "model.fmu")) == []
    variables = built.description.modelVariables
    assert [v.name for v in variables[:9]] == [
        *("time", "time_3", "trust_status", markup, "é" * 600),
        *(r"a\tb\x01", "time_2", "coefficients[1]", "trust_status_3"),
    ]
    assert variables[1].unit == markup

    host = built.started()
    host.step(0.5, **{markup: 41, "é" * 600: 41})
    escaped = markup.replace("%", "%%").replace("#", "##") if version == 2 else markup
    assert host.log[0].startswith(f"The input '{escaped}' is 41")
    assert host.log[1].startswith("The input 'ééé")
