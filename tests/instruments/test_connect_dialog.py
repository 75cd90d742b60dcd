import itertools

import pytest
from PyQt6.QtWidgets import QDialog

from app.gui.application import Application
from app.gui.setup.connect import ConnectDialog
from app.settings import DEMO_PRESET, UNKNOWN_MODE, Instrument, Settings, load_preset
from drivers.registry import DRIVERS
from drivers.visa.config import VisaConfig
from drivers.wiring import NAMES, Wiring


@pytest.fixture
def show(qtbot):
    def show(settings, driver=None):
        dialog = ConnectDialog(settings)
        qtbot.addWidget(dialog)
        dialog.show()
        if driver:
            choose(dialog.driver, driver)
        return dialog

    return show


def choose(choice, value):
    choice.setCurrentIndex(choice.findData(value))


def accepted(dialog):
    dialog.accept()
    return dialog.settings if dialog.result() == QDialog.DialogCode.Accepted else None


def test_a_newcomer_is_offered_the_demo_and_may_choose_another_preset(show):
    assert accepted(show(Settings())) == load_preset(DEMO_PRESET)
    dialog = show(Settings())
    choose(dialog.preset, "membrane")
    assert accepted(dialog) == load_preset("membrane")


def test_a_tuned_simulator_is_kept(show):
    tuned = load_preset("beam").with_mode(0, q=9000)
    assert accepted(show(tuned)) == tuned


def test_a_zurich_rig_gets_its_modes_limits_and_channels_and_nothing_of_the_simulator(show):
    dialog = show(load_preset("beam").with_mode(0, drive_amplitude_v=0.4), "zurich")
    dialog.addresses["zurich"].form.editors["device"].setText("DEV1234")
    choose(dialog.mode_count, 2)
    dialog.pages[1].limits.editors["frequency_max_hz"].setText("2.5 MHz")
    dialog.pages[1].channels["zurich"].editors["demodulator"].setText("3")
    settings = accepted(dialog)
    assert settings.instrument == Instrument(driver="zurich")
    assert settings.zurich.device == "dev1234"
    assert [channel.demodulator for channel in settings.zurich.channels] == [None, 3]
    assert settings.modes == (UNKNOWN_MODE, UNKNOWN_MODE.replace(frequency_max_hz=2.5e6))
    assert settings.loop.law == "off"


def test_the_same_instrument_keeps_its_calibration_and_is_not_contacted(show, serve):
    bench = serve("7270")
    rig = load_preset("beam").replace(instrument=Instrument(driver="visa"), visa=bench.config)
    assert accepted(show(rig)) == rig
    assert bench.heard == []


@pytest.mark.parametrize(("driver", "missing"), [("zurich", "serial"), ("visa", "resource")])
def test_a_missing_address_keeps_the_dialog_open(show, driver, missing):
    dialog = show(Settings(), driver)
    assert accepted(dialog) is None
    assert missing in dialog.error.text()


def test_a_refused_limit_on_a_hidden_tab_is_brought_into_view(show):
    dialog = show(Settings(), "zurich")
    choose(dialog.mode_count, 3)
    dialog.pages[2].limits.editors["amplitude_max_v"].setText("-1 V")
    assert accepted(dialog) is None
    assert dialog.pages[2].limits.refusal.isVisible()


def test_an_own_profile_is_checked_before_connecting(show, tmp_path, monkeypatch):
    path = tmp_path / "mine.toml"
    path.write_text('name = "Mine"', encoding="utf-8")
    monkeypatch.setattr("app.gui.setup.pages.ask_open_path", lambda *_: path)
    dialog = show(Settings(visa=VisaConfig(resource="TCPIP::127.0.0.1::1::SOCKET")), "visa")
    dialog.addresses["visa"].browse.click()
    assert accepted(dialog) is None
    assert "mine.toml, identity is missing" in dialog.error.text()
    path.write_text('based_on = "sr860"', encoding="utf-8")
    settings = accepted(dialog)
    assert settings.visa.profile == str(path)
    assert accepted(show(settings)) == settings


def enter(form, **texts):
    for name, text in texts.items():
        form.editors[name].setText(text)
        form.editors[name].editingFinished.emit()


def test_each_driver_offers_its_own_wirings_by_name_and_each_has_a_picture_of_its_own(show):
    dialog = show(Settings(), "visa")
    assert [dialog.kind.itemData(row) for row in range(dialog.kind.count())] == list(DRIVERS["visa"].wirings)
    choose(dialog.driver, "zurich")
    pictures = []
    for kind, name in NAMES.items():
        choose(dialog.kind, kind)
        assert dialog.kind.currentText() == name
        pictures.append(dialog.diagram.grab().toImage())
    assert all(one != other for one, other in itertools.combinations(pictures, 2))


def test_what_will_be_played_is_shown_while_the_down_mixing_is_typed(show):
    dialog = show(Settings(), "zurich")
    enter(dialog.addresses["zurich"].form, device="dev1234")
    choose(dialog.kind, "downmix-mod")
    assert accepted(dialog) is None
    assert "one bias offset for each mode" in dialog.error.text()
    dialog.wiring.editors["half_drive"].click()
    enter(dialog.wiring, bias_offsets_hz="-70 kHz")
    enter(dialog.pages[0].drive, drive_hz="18 MHz", drive_amplitude_v="300 mV", bias_amplitude_v="50 mV")
    enter(dialog.pages[0].limits, amplitude_max_v="0.5")
    assert dialog.plan.toPlainText() == (
        "Mode 1: drive at f/2 = 9 MHz, 300 mV (at most 500 mV); bias at f − 70 kHz = 17.93 MHz, 50 mV; "
        "read at 70 kHz; f has no limits."
    )
    dialog.set_up.editors["write_wiring"].click()
    settings = accepted(dialog)
    assert settings.wiring == Wiring(kind="downmix-mod", half_drive=True, bias_offsets_hz=[-70e3])
    assert settings.instrument.write_wiring
    assert accepted(show(settings)) == settings


def test_generators_are_added_with_their_roles_and_levels_in_dbm(show):
    dialog = show(Settings(visa=VisaConfig(resource="TCPIP::127.0.0.1::1::SOCKET")), "visa")
    choose(dialog.kind, "generators")
    enter(dialog.wiring, bias_offsets_hz="40 kHz")
    enter(dialog.generators.pages[0].form, resource="TCPIP::127.0.0.1::2::SOCKET")
    assert accepted(dialog) is None
    assert "No generator plays the bias" in dialog.error.text()
    dialog.generators.add.click()
    choose(dialog.generators.pages[1].profile, "smb100a")
    enter(dialog.generators.pages[1].form, resource="TCPIP::127.0.0.1::3::SOCKET")
    enter(dialog.pages[0].drive, bias_amplitude_v="-7 dBm")
    settings = accepted(dialog)
    assert [(one.role, one.profile) for one in settings.generators] == [
        ("drive", "sg380"),
        ("bias", "smb100a"),
    ]
    assert settings.modes[0].bias_amplitude_v == pytest.approx(0.09988, rel=1e-4)
    again = show(settings)
    choose(again.kind, "direct")
    assert accepted(again).generators == ()
    assert again.settings.modes[0].bias_amplitude_v is None


def test_a_stated_drive_needs_its_frequency_and_q_since_it_cannot_be_swept(show):
    dialog = show(Settings(visa=VisaConfig(resource="TCPIP::127.0.0.1::1::SOCKET")), "visa")
    choose(dialog.kind, "stated")
    assert accepted(dialog) is None
    enter(dialog.pages[0].drive, drive_hz="41 MHz")
    assert accepted(dialog) is None
    enter(dialog.pages[0].unswept, q="2500")
    assert "plays nothing" in dialog.plan.toPlainText()
    (mode,) = accepted(dialog).modes
    assert (mode.drive_hz, mode.f0_hz, mode.q, mode.calibration) == (41e6, 41e6, 2500, "start")


def test_another_wiring_does_not_inherit_the_calibration_or_the_closed_loop(show):
    rig = load_preset("beam").replace(instrument=Instrument(driver="zurich"), zurich={"device": "dev1"})
    dialog = show(rig)
    choose(dialog.kind, "half")
    settings = accepted(dialog)
    assert (settings.modes[0].calibration, settings.loop.law) == ("none", "off")


@pytest.mark.parametrize(("preset", "offered"), [("beam", True), ("pll", False)])
def test_the_window_offers_its_own_loop_only_where_nothing_else_steers(qtbot, cleanup, preset, offered):
    window = Application().new_window()
    cleanup.callback(window.close_unasked)
    window.connect_to(load_preset(preset).with_loop(law="off"))
    qtbot.waitUntil(lambda: window.connection.snapshot.tracking, timeout=300_000)
    window.catch_up()
    assert window.controls.loop.isEnabled() == offered
    assert ("The loop is open" in window.controls.hint) == offered
