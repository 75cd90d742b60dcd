"""Where a VISA lock-in is, and which profile describes it."""

from typing import Literal

from akfcore.params import Params, setting


class VisaConfig(Params):
    resource: str = setting(
        "", label="Resource", help="The VISA address, such as GPIB0::8::INSTR or TCPIP::192.168.1.5::INSTR."
    )
    profile: str = setting(
        "sr830",
        label="Profile",
        min_length=1,
        help="sr830, sr860, sr865a or 7270, or the path of a .toml profile of your own.",
    )
    backend: Literal["auto", "py", "ivi"] = setting(
        "auto",
        label="VISA library",
        help="ivi is an installed library such as NI-VISA, py is PyVISA-py, and auto prefers ivi.",
    )
    timeout_s: float = setting(
        2.0, label="Timeout", unit="s", ge=0.01, le=60, help="How long to wait for a reply."
    )
    baud_rate: int = setting(9600, label="Baud rate", gt=0, help="For RS-232 only. Match the front panel.")
