import os
import subprocess
import sys

import pytest
from PyQt6.QtGui import QImage

from akfcore.errors import InputError
from app.cli import main
from app.gui import launch
from app.gui.remembered import Remembered

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lacks Qt's libraries or a display")


def nemscope(*words, **environment):
    command = [sys.executable, "-m", "app", *map(str, words)]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, encoding="utf-8", check=False
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["analyse", "run.h5"], "Did you mean `nemscope analyze`?"),
        (["analyse", "run.h5", "--json"], "Did you mean `nemscope analyze`?"),
        (["xyzzy"], "--help"),
        (["missing.h5"], "There is no file missing.h5"),
        (["."], "is a folder"),
        (["taken.png", "missing.h5"], "There is no file missing.h5"),
        (["demo", "--preset", "nothing"], "beam"),
        (["demo", "--seconds", "nan"], "--seconds"),
        (["demo", "--screenshot", "taken.png"], "--overwrite"),
        (["demo", "--screenshot", "nowhere/a.png"], "folder that exists"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.png").touch()
    with pytest.raises(SystemExit) as stopped:
        main(words)
    [line] = capsys.readouterr().err.splitlines()
    assert (stopped.value.code, message in line) == (2, True)


def test_the_demo_runs_closes_itself_and_leaves_the_remembered_rig_alone(tmp_path):
    done = nemscope("demo", "--seconds", 0.5, "--screenshot", tmp_path / "demo.png")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False)
    assert QImage(str(tmp_path / "demo.png")).width() > 600
    assert Remembered().rig is None


@linux
def test_no_display_gets_a_remedy(monkeypatch):
    for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match=r"no display.*nemscope run"):
        launch.start_qt.__wrapped__()


@linux
def test_the_library_that_is_missing_is_named_not_the_one_that_qt_blames(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setenv("DISPLAY", "unused")
    monkeypatch.setattr(launch, "_loads", lambda library: "icccm" not in library and "x11" not in library)
    with pytest.raises(InputError, match=r"apt install libxcb-icccm4 libxkbcommon-x11-0$"):
        launch.start_qt.__wrapped__()


def test_qt_failing_to_start_is_a_message_and_not_an_abort():
    done = nemscope("demo", QT_QPA_PLATFORM="no-such-platform")
    assert done.returncode == 2
    assert done.stderr.startswith("nemscope: Qt cannot open the display")
