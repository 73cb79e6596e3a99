"""TLS for Kafka and Redis alike: the files that the settings name, and why a handshake failed."""

import ssl
from pathlib import Path
from typing import NamedTuple

from pydantic import SecretStr

from stream_app.errors import UserError, causes_of

# OpenSSL's X509_V_ERR_ codes.
_EXPIRED, _WRONG_NAME = {9, 10}, {62, 64}


class TlsFiles(NamedTuple):
    # Of the settings' names, such as SLATEBLEND_KAFKA_.
    prefix: str
    ca_file: Path | None
    certificate: Path | None
    key: Path | None
    key_password: SecretStr | None

    def context(self) -> ssl.SSLContext:
        """It verifies the server's certificate and name. Raises UserError."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise UserError(f"{self.prefix}CA_FILE holds no certificate in PEM format") from None
        if self.certificate:
            # Without a password to try, OpenSSL would ask for one on the terminal.
            password = self.key_password.get_secret_value() if self.key_password else ""
            try:
                context.load_cert_chain(self.certificate, self.key, lambda: password)
            except ssl.SSLError:
                raise UserError(
                    f"{self.prefix}CERT_FILE and {self.prefix}KEY_FILE are not a PEM certificate "
                    f"and its key, or the key needs another {self.prefix}KEY_PASSWORD"
                ) from None
        return context

    def explain_certificate_error(self, error: BaseException) -> str | None:
        """What follows the server's name in a sentence, if a certificate is at fault."""
        for cause in causes_of(error):
            if isinstance(cause, ssl.SSLCertVerificationError):
                if cause.verify_code in _EXPIRED:
                    remedy = "renew it, or set this machine's clock"
                elif cause.verify_code in _WRONG_NAME:
                    remedy = "connect by a name that it lists"
                else:
                    remedy = f"set {self.prefix}CA_FILE to the authority that signed it"
                why = cause.verify_message.rstrip(".")
                return f"has a certificate that cannot be trusted ({why}): {remedy}"
            if isinstance(cause, ssl.SSLError) and _is_about_ours(str(cause).lower()):
                return f"wants a client certificate that it trusts: {self.client_remedy}"
        return None

    @property
    def client_remedy(self) -> str:
        verb = "check" if self.certificate else "set"
        return f"{verb} {self.prefix}CERT_FILE and {self.prefix}KEY_FILE"


def _is_about_ours(message: str) -> bool:
    return "alert" in message and ("certificate" in message or "unknown ca" in message)
