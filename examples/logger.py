"""A logger that sends ten samples a message. Usage: python logger.py SITE HOST PORT"""

import json
import random
import sys
import time
from collections import deque
from datetime import UTC, datetime

import paho.mqtt.client as mqtt

RATE_HZ, BLOCK = 10, 10
MOST_WAITING = 200_000  # messages; at one a second, 55 hours and about 250 MB


def read_sensors():  # put your digitiser here: nT and mV/km, or None for a missing sample
    return {name: random.gauss(0, 1) for name in ("hx", "hy", "hz", "ex", "ey")}


def record(first):
    rows = []
    for sample in range(first, first + BLOCK):  # times come from a count, so they never jitter
        time.sleep(max(0, sample / RATE_HZ - time.time()))
        rows.append(read_sensors())
    start = datetime.fromtimestamp(first / RATE_HZ, UTC).isoformat()
    channels = {name: [row[name] for row in rows] for name in rows[0]}
    return json.dumps({"start": start, "sample_rate": RATE_HZ, "channels": channels})


def run(client, topic):
    waiting, first, dropped = deque(), int(time.time() + 1) * RATE_HZ, 0
    while True:
        waiting.append(record(first))
        first += BLOCK
        # When paho's queue is full, it refuses a message only by this result.
        while waiting and client.publish(topic, waiting[0], qos=1).rc != mqtt.MQTT_ERR_QUEUE_SIZE:
            waiting.popleft()
        if len(waiting) > MOST_WAITING:
            waiting.popleft()
            dropped += 1
            if dropped % 600 == 1:
                print(f"The queue is full; messages dropped so far: {dropped}", file=sys.stderr)


if __name__ == "__main__":
    site, host, port = sys.argv[1:]
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.max_queued_messages_set(1000)
    client.connect_async(host, int(port))
    client.loop_start()  # it reconnects by itself, and holds QoS 1 messages until then
    try:
        run(client, f"mt/{site}/data")
    except KeyboardInterrupt:
        sys.exit(130)
