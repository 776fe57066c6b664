"""MQTT as a source of tags: plain numbers, or fields of JSON messages."""
