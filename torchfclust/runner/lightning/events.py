"""A run's TensorBoard events."""

import os
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from torchfclust.errors import notify

_PNG_SIZE = struct.Struct(">16xII")


class EventLog(Logger):
    """Appends each event at once, and gives up with a notice if the disk will not take it.

    The stock logger writes from a thread, which on a full disk dies and takes the run with it.
    """

    name = version = ""

    def __init__(self, folder: Path, first_sweep: int) -> None:
        super().__init__()
        # TensorBoard reads the files in the order of their names.
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._has_failed = False
        self._write(step=first_sweep, file_version="brain.Event:2")
        # This hides what a killed run logged after its last checkpoint.
        self._write(step=first_sweep, session_log=SessionLog(status=SessionLog.START))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=name, simple_value=value) for name, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def log_picture(self, name: str, png: bytes, step: int) -> None:
        width, height = _PNG_SIZE.unpack_from(png)
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=name, image=image)]))

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in config.yaml."""

    def _write(self, **content: Any) -> None:
        if self._has_failed:
            return
        event = Event(wall_time=time.time(), **content)
        try:
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("ab") as file:
                RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            self._has_failed = True
            notify(f"{self._path.parent} cannot be written ({error.strerror}), so logging stops")
