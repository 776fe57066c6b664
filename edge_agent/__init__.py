"""The gateway process: site file in, Modbus polled, estimators stepped, MQTT out.

Public: the site file, the tidy log and the messages, as the manual describes them. The Python
names in this package may change.
"""

__version__ = "0.3.0"
