"""Runs the command on a machine whose clock can be wrong: `wrong_clock.py FILE WORDS...`.

The clock is ahead by the seconds that the file holds at the moment.
"""

import sys
import threading
import time
from pathlib import Path

from aiokafka import AIOKafkaProducer

from steadyfleet_pipeline.cli.main import main


def run(file, words):
    true_time, send, error = time.time, AIOKafkaProducer.send, [float(file.read_text())]

    def follow_file():
        while True:
            time.sleep(0.05)
            error[0] = float(file.read_text() or error[0])

    # aiokafka's own timestamps come from C, which `time.time` does not reach.
    def stamped(self, topic, value=None, key=None, partition=None, timestamp_ms=None, headers=None):
        stamp = timestamp_ms or int(time.time() * 1000)
        return send(self, topic, value, key, partition, stamp, headers)

    time.time, AIOKafkaProducer.send = lambda: true_time() + error[0], stamped
    threading.Thread(target=follow_file, daemon=True).start()
    return main(words)


if __name__ == "__main__":
    sys.exit(run(Path(sys.argv[1]), sys.argv[2:]))
