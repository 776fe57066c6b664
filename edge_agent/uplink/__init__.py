"""The way out: messages, the outbox that keeps them, and the MQTT client that empties it."""
