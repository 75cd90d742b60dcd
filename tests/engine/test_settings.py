from pathlib import Path

import pytest

from akfcore.errors import InputError
from app.settings import Settings, load_preset, load_settings, preset_names, save_settings

MODE = "[[modes]]\nf0_hz = 32768\nq = 1e4\n"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "rig.toml").write_text(text, encoding=encoding)
    return load_settings(tmp_path / "rig.toml")


@pytest.mark.parametrize("name", [None, *preset_names()])
def test_saved_settings_load_unchanged(tmp_path, name):
    settings = (load_preset(name) if name else Settings()).replace(name='Chip "β" \\ 7')
    save_settings(settings, tmp_path / "rig.toml")
    assert load_settings(tmp_path / "rig.toml") == settings


def test_settings_of_version_1_still_load():
    settings = load_settings(Path(__file__).with_name("version1.toml"))
    assert (settings.modes[1].f0_hz, settings.loop.law, settings.device.mass_kg) == (27.565e6, "pi", 5e-16)


def test_saving_never_overwrites_unasked(tmp_path):
    (tmp_path / "rig.toml").write_bytes(b"mine")
    with pytest.raises(InputError, match="exists"):
        save_settings(Settings(), tmp_path / "rig.toml")
    assert (tmp_path / "rig.toml").read_bytes() == b"mine"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_need_state_only_the_resonance_in_any_encoding(tmp_path, encoding):
    settings = load(tmp_path, f'name = "5 µm"\n{MODE}', encoding)
    assert (settings.name, settings.modes[0].calibration, settings.loop.law) == ("5 µm", "start", "off")


def test_a_profile_is_found_beside_its_rig_file(tmp_path):
    assert (
        Path(load(tmp_path, '[visa]\nprofile = "mine.toml"').visa.profile) == tmp_path.resolve() / "mine.toml"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2\nnovelty = 1", "newer NEMScope"),
        ("[loop]\nbandwith_hz = 1", "did you mean bandwidth_hz"),
        ("[[modes]]\nq = 1e4", "f0_hz is missing"),
        ("[modes]\nf0_hz = 1e4\nq = 1e4", r"\[\[modes\]\]"),
        (MODE + "drive_hz = nan", "drive_hz"),
        (MODE + "frequency_min_hz = 2\nfrequency_max_hz = 1", "must be below"),
        (MODE + "frequency_max_hz = 4e4\ndrive_hz = 5e4", "outside the limits"),
        (MODE + "amplitude_max_v = 0.1\ndrive_amplitude_v = 1", "outside the limits"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    with pytest.raises(InputError, match=f"rig.toml.*{message}"):
        load(tmp_path, text)
