"""What is known of our session at the broker, so that loss outside our control gets reported."""

import orjson

from mtwatch.config import Config
from mtwatch.db import key_values
from mtwatch.db.store import Store
from mtwatch.db.warnings import warn
from mtwatch.formats.payloads.topics import covers, has_wildcard

# Mosquitto's count of messages that it could not queue. Other brokers do not publish one.
DROPPED_TOPIC = "$SYS/broker/publish/messages/dropped"


class BrokerSession:
    def __init__(self, store: Store, config: Config) -> None:
        self._store, self._daemon = store, config.name
        self._prefix = f"broker/{config.name}/{config.broker.url}/"

    def plan(self, own: list[str], others: list[str]) -> tuple[list[str], list[str]]:
        """The topics to subscribe to, and those of earlier configs that the session must drop.

        A site that moves to another daemon, with its topics in `others`, is taken here as well
        until that daemon has subscribed.
        """
        with self._store.reading() as transaction:
            known = key_values.recall(transaction, "broker/")
        sessions = {
            key: orjson.loads(text) for key, text in known.items() if key.endswith("/topics")
        }
        earlier = set(sessions.pop(f"{self._prefix}topics".removeprefix("broker/"), []))
        served = {topic for topics in sessions.values() for topic in topics}
        wild = [topic for topic in earlier if has_wildcard(topic)]
        wanted = own + [
            topic
            for topic in sorted(set(others) - served - set(own))
            if topic in earlier or any(covers(one, topic) for one in wild)
        ]
        return wanted, sorted(earlier - set(wanted))

    def connected(self, topics: list[str], session_was_kept: bool, outage: str | None) -> None:
        with self._store.writing() as transaction:
            known = key_values.recall(transaction, self._prefix)
            if outage:
                warn(transaction, "broker_down", outage)
            if "topics" in known and not session_was_kept:
                key_values.note_loss(transaction, self._daemon, "session_lost")
                warn(
                    transaction,
                    "session_lost",
                    "the broker forgot our session, so what it took while we were away is lost; "
                    "turn on its persistence, and have the loggers send that span again",
                )
            key_values.remember(
                transaction, self._prefix, {"topics": orjson.dumps(topics).decode()}
            )

    def note_dropped(self, payload: bytes) -> None:
        if not (payload.isdigit() and len(payload) < 20):
            return
        with self._store.writing() as transaction:
            count, before = (
                int(payload),
                key_values.recall(transaction, self._prefix).get("dropped"),
            )
            if before is not None and count != int(before) and count:
                # The count starts again with the broker.
                more = count - int(before) if count > int(before) else count
                key_values.note_loss(transaction, self._daemon, "broker_dropped")
                warn(
                    transaction,
                    "broker_dropped",
                    f"the broker's queue overflowed and it dropped {more} messages, ours or "
                    "another client's; raise max_queued_messages, and have them sent again",
                )
            key_values.remember(transaction, self._prefix, {"dropped": str(count)})
