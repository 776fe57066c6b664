"""The field side: tag values in, each with a quality and whether it is new.

`source` is what Modbus, OPC UA and MQTT have in common, and `poller` gives each line a thread.
"""
