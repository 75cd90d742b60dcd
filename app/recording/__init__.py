"""HDF5 recordings: raw samples, and a journal of everything else."""

from app.recording.reader import Note, Recording, is_recording
from app.recording.recorder import Recorder, RecordingError

__all__ = ["Note", "Recorder", "Recording", "RecordingError", "is_recording"]
