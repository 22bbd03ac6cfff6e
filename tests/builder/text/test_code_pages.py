import pytest

from podstep_builder.study import load_study


@pytest.mark.parametrize(
    ("page", "name", "comment"),
    [
        ("cp1251", "мощность", ""),
        ("cp1253", "θερμοκρασία", ""),
        ("cp932", "熱伝導率", ""),
        ("gbk", "温度", ""),
        ("gbk", "导热系数", ""),
        ("cp949", "열전도율", ""),
        ("cp950", "導熱係數", ""),
        ("cp1252", "Größe", "# in m²·°C/W, déjà vu\n"),
        ("cp1250", "prędkość", "# encoding: windows-1250\n"),
    ],
)
def test_a_study_in_a_legacy_code_page_keeps_its_names(tmp_path, page, name, comment):
    text = f'{comment}[data]\nfile = "a.npz"\n[parameters."{name}"]\nunit = "W"\n'
    (tmp_path / "a.toml").write_bytes(text.encode(page))
    study = load_study(tmp_path / "a.toml")
    assert list(study.parameters) == [name]
    assert bool(study.notes) == ("encoding" not in comment)
