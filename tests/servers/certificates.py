"""A certificate authority, with one certificate for servers on loopback and one for a client."""

import trustme
from cryptography.hazmat.primitives import serialization


class Certificates:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        authority = trustme.CA()
        self.ca = folder / "ca.pem"
        authority.cert_pem.write_to_path(self.ca)
        # Each of these files holds a key and its certificate.
        self.server = _written(folder / "server.pem", authority.issue_cert("127.0.0.1"))
        client = authority.issue_cert("client.example", common_name="client")
        self.client = _written(folder / "client.pem", client)
        self.locked_client = _written(folder / "locked.pem", client, b"k3y-secret")
        self.client_certificate = folder / "client.crt"
        client.cert_chain_pems[0].write_to_path(self.client_certificate)


def _written(path, certificate, password=None):
    """Kafka reads a key only as PKCS #8."""
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    lock = (
        serialization.BestAvailableEncryption(password)
        if password
        else serialization.NoEncryption()
    )
    text = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    path.write_bytes(text + certificate.cert_chain_pems[0].bytes())
    return path
