"""Sparkplug B 3.0: the gateway as an edge node, and each asset as one of its devices.

The cycle puts values in the `store`. A thread, the `node`, keeps a connection up, and on it a
`session` says what the protocol wants said, in the words of `payload`.
"""
