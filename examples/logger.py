"""A logger that sends ten samples a message. Usage: python logger.py SITE HOST PORT"""

import json
import random
import sys
import time
from datetime import UTC, datetime

import paho.mqtt.client as mqtt

RATE_HZ, BLOCK = 10, 10


def read_sensors():  # put your digitiser here: nT and mV/km, or None for a missing sample
    return {name: random.gauss(0, 1) for name in ("hx", "hy", "hz", "ex", "ey")}


site, host, port = sys.argv[1:]
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.connect_async(host, int(port))
client.loop_start()  # it reconnects by itself, and holds QoS 1 messages until then
first = int(time.time() + 1) * RATE_HZ
while True:
    rows = []
    for sample in range(first, first + BLOCK):  # times come from a count, so they never jitter
        time.sleep(max(0, sample / RATE_HZ - time.time()))
        rows.append(read_sensors())
    start = datetime.fromtimestamp(first / RATE_HZ, UTC).isoformat()
    channels = {name: [row[name] for row in rows] for name in rows[0]}
    message = {"start": start, "sample_rate": RATE_HZ, "channels": channels}
    client.publish(f"mt/{site}/data", json.dumps(message), qos=1)
    first += BLOCK
