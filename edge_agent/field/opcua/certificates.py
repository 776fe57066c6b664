"""The three files of a secure connection, in PEM or DER, whatever their names end in."""

from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, RSAPublicKey

from edge_agent.site.sources import OpcUaDevice

_MOST_BYTES = 2**20


@dataclass(frozen=True, slots=True)
class Certificates:
    ours: x509.Certificate
    key: RSAPrivateKey
    pinned: x509.Certificate
    application_uri: str  # a server checks that we give the one in our certificate


def load_certificates(device: OpcUaDevice, folder: Path) -> Certificates | None:
    """Read afresh, so that they can be replaced. Raises ValueError, naming the key."""
    if device.security == "none":
        return None
    ours, pinned = (_certificate(device, key, folder) for key in ("cert_file", "server_cert_file"))
    data = _read(device, "key_file", folder)
    pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        key = load(data, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError("key_file must hold an unencrypted private key") from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != ours.public_key():
        raise ValueError("key_file is not the key of cert_file")
    try:
        names = ours.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise ValueError("cert_file needs a URI in its subjectAltName, as OPC UA demands") from None
    return Certificates(ours, key, pinned, uri)


def first_of_chain(der: bytes) -> x509.Certificate:
    """A server may send its issuers after its own. Raises ValueError."""
    return x509.load_der_x509_certificate(der[: 4 + int.from_bytes(der[2:4])])


def fingerprint(certificate: x509.Certificate) -> str:
    """The SHA-1 thumbprint that a server's own tools show. The pin is the whole certificate."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def as_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def _certificate(device: OpcUaDevice, key: str, folder: Path) -> x509.Certificate:
    data = _read(device, key, folder)
    try:
        pem = b"-----BEGIN" in data
        found = x509.load_pem_x509_certificate(data) if pem else first_of_chain(data)
        if isinstance(found.public_key(), RSAPublicKey):
            return found
    except (ValueError, UnsupportedAlgorithm):
        pass
    raise ValueError(f"{key} must hold a certificate with an RSA key, in PEM or DER")


def _read(device: OpcUaDevice, key: str, folder: Path) -> bytes:
    name: str = getattr(device, key)
    try:
        with (folder / name).open("rb") as file:
            return file.read(_MOST_BYTES)
    except OSError as error:
        raise ValueError(f"{key} '{name}' cannot be read: {error.strerror}") from None
