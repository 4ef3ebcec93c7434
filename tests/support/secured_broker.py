"""Real Apache Kafka with TLS, SASL and the standard authorizer."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from secrets import token_hex

from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from rvgal.broker import LocalBroker, free_port
from rvgal_schemas.kafka.client import KafkaSettings
from tests.support.tools import wait_until

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

# The table in docs/kafka.md: resource type, name after "PREFIX." (* for any), operations.
ACLS = {
    "operator": [("TOPIC", "*", "CREATE DESCRIBE DESCRIBE_CONFIGS")],
    "worker": [
        ("TOPIC", "observations", "READ WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "groups", "READ WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "posteriors", "READ WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "rejected", "WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "effects", "WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "theirs", "READ DESCRIBE_CONFIGS"),  # an input topic
        ("GROUP", "*", "READ"),
        ("TRANSACTIONAL_ID", "*", "WRITE"),
    ],
    "keeper": [("TOPIC", "*", "READ WRITE CREATE DESCRIBE_CONFIGS"), ("GROUP", "*", "READ")],
    "earlier": [  # what the first release asked for its workers
        ("TOPIC", "observations", "READ"),
        ("TOPIC", "groups", "READ WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "posteriors", "READ WRITE DESCRIBE_CONFIGS"),
        ("TOPIC", "rejected", "WRITE"),
        ("TOPIC", "effects", "WRITE"),
        ("GROUP", "*", "READ"),
        ("TRANSACTIONAL_ID", "*", "WRITE"),
    ],
    "producer": [
        ("TOPIC", "observations", "WRITE"),
        ("TOPIC", "sources", "READ WRITE"),
        ("GROUP", "readers", "READ"),
    ],
    "reader": [("TOPIC", "posteriors", "READ"), ("GROUP", "readers", "READ")],
}
USERS = ("admin", *ACLS)


def write_certificate(folder, name):
    """Write a self-signed certificate for 127.0.0.1, and return the paths of it and of its key store."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now, day = datetime.now(UTC), timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False)
        .sign(key, SHA256())
        .public_bytes(Encoding.PEM)
    )
    public, store = folder / f"{name}.pem", folder / f"{name}-store.pem"
    public.write_bytes(certificate)
    store.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + certificate)
    return public, store


class SecuredBroker(LocalBroker):
    """`admin` may do anything. Each other user is named after a role, and may do nothing until `grant`."""

    def __init__(self, folder):
        self.password = token_hex(12)
        self.ca, store = write_certificate(folder, "broker")
        port, internal, controller = free_port(), free_port(), free_port()
        logins = " ".join(f'user_{user}="{self.password}"' for user in USERS)
        security = "org.apache.kafka.common.security"
        properties = {
            "listeners": f"CLIENT://127.0.0.1:{port},INTERNAL://127.0.0.1:{internal},CONTROLLER://127.0.0.1:{controller}",
            "listener.security.protocol.map": "CLIENT:SASL_SSL,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "inter.broker.listener.name": "INTERNAL",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": store,
            "sasl.enabled.mechanisms": ",".join(MECHANISMS),
            "listener.name.client.plain.sasl.jaas.config": f"{security}.plain.PlainLoginModule required {logins};",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:admin;User:ANONYMOUS",  # the node is anonymous to itself
        }
        credentials = []
        for mechanism in MECHANISMS[1:]:
            jaas = f"listener.name.client.{mechanism.lower()}.sasl.jaas.config"
            properties[jaas] = f"{security}.scram.ScramLoginModule required;"
            for user in USERS:
                credentials += ["--add-scram", f"{mechanism}=[name={user},password={self.password}]"]
        super().__init__(
            port, folder / "data", properties=properties, format_arguments=credentials, controller_ports={1: controller}
        )

    def settings(self, user="admin", prefix="rvgal", mechanism="SCRAM-SHA-512", overrides=None):
        properties = {
            "security.protocol": "SASL_SSL",
            "ssl.ca.location": str(self.ca),
            "sasl.mechanism": mechanism,
            "sasl.username": user,
            "sasl.password": self.password,
        }
        return KafkaSettings(self.bootstrap_servers, prefix, properties=properties | (overrides or {}))

    def grant(self, role, prefix):
        """Give the role's user the documented ACLs under `prefix`, and return that user's settings."""
        allowed = [
            (
                ResourceType[kind],
                f"{prefix}.{name.removesuffix('*')}",
                ResourcePatternType.PREFIXED if name == "*" else ResourcePatternType.LITERAL,
                f"User:{role}",
                "*",
                AclOperation[operation],
                AclPermissionType.ALLOW,
            )
            for kind, name, operations in ACLS[role]
            for operation in operations.split()
        ]
        admin = AdminClient(self.settings().admin_config())
        for created in admin.create_acls([AclBinding(*acl) for acl in allowed]).values():
            created.result()
        wait_until(lambda: admin.describe_acls(AclBindingFilter(*allowed[-1])).result(), "the broker has the ACLs")
        return self.settings(role, prefix)
