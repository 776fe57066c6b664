"""An OPC UA server on asyncua: PORT FOLDER. The folder holds the certificates."""

import asyncio
import sys
from datetime import UTC, datetime
from pathlib import Path

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

NODES = [
    ("flow", 12.5, "Good"),
    ("bad", 99.0, "BadSensorFailure"),
    ("unsure", 98.0, "UncertainLastUsableValue"),
    ("forced", 7.0, "GoodLocalOverride"),
    ("running", True, "Good"),
    ("name", "pump", "Good"),
    ("drawn", datetime.fromtimestamp(1_700_000_000, UTC), "Good"),
    ("profile", [1.0, 2.0, 3.0], "Good"),
]


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        if username is None or (username, password) == ("reader", "sesame"):
            return User(role=UserRole.User)
        return None


async def serve(port, folder):
    trusted = x509.load_der_x509_certificate((folder / "gateway.der").read_bytes())

    async def validate(certificate, _):
        if certificate != trusted:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    server = Server(user_manager=Users())
    await server.init()
    await server.set_application_uri("urn:test:server")
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    kinds = ua.SecurityPolicyType
    server.set_security_policy(
        [kinds.NoSecurity, kinds.Basic256Sha256_Sign, kinds.Basic256Sha256_SignAndEncrypt]
    )
    await server.load_certificate(folder / "server.der")
    await server.load_private_key(folder / "server.key", format="pem")
    server.set_certificate_validator(validate)
    plant = await server.register_namespace("urn:test:plant")
    for name, value, status in NODES:
        node = await server.nodes.objects.add_variable(ua.NodeId(name, plant), name, value)
        code = ua.StatusCode(getattr(ua.StatusCodes, status))
        held = ua.DataValue(ua.Variant(value), code, SourceTimestamp=datetime(2001, 9, 9))
        server.set_attribute_value_callback(node.nodeid, lambda *_, held=held: held)
    service = server.iserver.attribute_service
    read = service.read

    def limited(parameters):  # without saying so among its capabilities
        if len(parameters.NodesToRead) > 4:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return read(parameters)

    service.read = limited
    async with server:
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), Path(sys.argv[2])))
