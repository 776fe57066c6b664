"""OPC UA as a source of tags. It needs the extra `opcua`, and only ever reads."""
