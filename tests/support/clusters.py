"""Brokers as production has them: one that is secured, and a cluster of three."""

import contextlib
import shlex
import subprocess
import sys

from aiokafka.protocol.admin import CreateAclsRequest

from steadyfleet_pipeline.kafka.embedded import HOST, Broker, free_port, new_cluster_id
from support import tokens
from support.kafka import with_admin

PASSWORDS = {"alice": "plain-Secret-4711", "bob": "scram-Secret-0815", "least": "least-Secret-42"}
KEY_PASSWORD = "key-Secret-2718"
BRIEF_SESSION_SECONDS = 4
"""How long a login lasts at the port BRIEF."""

_RESOURCES = {"topic": 2, "group": 3, "cluster": 4, "transactional-id": 5}
_OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "Describe": 8, "DescribeConfigs": 10}


def certificates(folder):
    """An authority, a server and a client that it signed, and an authority that signed neither."""

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)

    def make(name, more):
        openssl(
            f"req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name}"
            f" -keyout {name}.key -out {name}.pem {more}"
        )

    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    make("ca", "-addext keyUsage=keyCertSign")
    make("stranger", "-addext keyUsage=keyCertSign")
    make("server", f"{signed} -addext subjectAltName=IP:{HOST}")
    make("client", signed)
    openssl(f"pkcs8 -topk8 -in client.key -out locked.key -passout pass:{KEY_PASSWORD}")
    both = (folder / "server.key").read_text() + (folder / "server.pem").read_text()
    (folder / "keystore.pem").write_text(both)


class SecuredBroker(Broker):
    """A broker under Kafka's own authorizer, with a port for each way to log in: see `at`.

    Everybody may do anything but the user `least`, who has only what `allow` grants.
    """

    def __init__(self, folder):
        certificates(folder)
        self.folder = folder
        protocols = {
            "PLAINTEXT": "PLAINTEXT",
            "CONTROLLER": "PLAINTEXT",
            "TLS": "SSL",
            "MUTUAL": "SSL",
            "SASL": "SASL_PLAINTEXT",
            "SASLTLS": "SASL_SSL",
            "OAUTH": "SASL_SSL",
            "BRIEF": "SASL_PLAINTEXT",
        }
        ports = {name: free_port() for name in protocols}
        self.at = {name: f"{HOST}:{port}" for name, port in ports.items()}
        properties = {
            "listeners": ",".join(f"{name}://{address}" for name, address in self.at.items()),
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "controller.quorum.voters": f"1@{self.at['CONTROLLER']}",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": str(folder / "keystore.pem"),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": str(folder / "ca.pem"),
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:alice;User:bob;User:CN=client",
        }
        users = " ".join(f'user_{user}="{PASSWORDS[user]}"' for user in ("alice", "least"))
        module = "org.apache.kafka.common.security"
        for listener in ("listener.name.sasl", "listener.name.sasltls", "listener.name.brief"):
            plain = f"{module}.plain.PlainLoginModule required {users};"
            properties[f"{listener}.plain.sasl.jaas.config"] = plain
            for bits in (256, 512):
                scram = f"{module}.scram.ScramLoginModule required;"
                properties[f"{listener}.scram-sha-{bits}.sasl.jaas.config"] = scram
        for mechanism in ("plain", "scram-sha-256"):
            key = f"listener.name.brief.{mechanism}.connections.max.reauth.ms"
            properties[key] = str(BRIEF_SESSION_SECONDS * 1000)
        # Kafka's default validator takes unsigned JWTs. A session ends when its token expires.
        properties |= {
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.oauth.oauthbearer.connections.max.reauth.ms": "3600000",
            "listener.name.oauth.oauthbearer.sasl.jaas.config": (
                f"{module}.oauthbearer.OAuthBearerLoginModule required"
                ' unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";'
            ),
        }
        formatting = [
            f"--add-scram=SCRAM-SHA-{bits}=[name=bob,password={PASSWORDS['bob']}]"
            for bits in (256, 512)
        ]
        super().__init__(ports["PLAINTEXT"], properties=properties, formatting=formatting)

    def login(self, way):
        """The flags and the variables with which a user would log in."""
        trust = ["--tls-ca", self.folder / "ca.pem"]
        if way == "tls":
            return ["--broker", self.at["TLS"], *trust], {}
        if way == "oauth":
            command = shlex.join([sys.executable, "-S", tokens.__file__, "3600"])
            return ["--broker", self.at["OAUTH"], *trust, "--sasl-token-command", command], {}
        if way == "mutual-tls":
            own = [
                "--tls-cert",
                self.folder / "client.pem",
                "--tls-key",
                self.folder / "locked.key",
            ]
            secret = {"STEADYFLEET_TLS_KEY_PASSWORD": KEY_PASSWORD}
            return ["--broker", self.at["MUTUAL"], *trust, *own], secret
        port, user, mechanism = {
            "plain": ("SASLTLS", "alice", "PLAIN"),
            "scram-256-no-tls": ("SASL", "bob", "SCRAM-SHA-256"),
            "scram-512": ("SASLTLS", "bob", "SCRAM-SHA-512"),
            "least": ("SASLTLS", "least", "PLAIN"),
        }[way]
        flags = ["--broker", self.at[port], "--sasl-username", user, "--sasl-mechanism", mechanism]
        secret = {"STEADYFLEET_SASL_PASSWORD": PASSWORDS[user]}
        return flags + (trust if port == "SASLTLS" else []), secret

    def allow(self, resource, name, operations):
        """Give the user `least` these operations. A name that ends in * is a prefix."""
        pattern = 4 if name.endswith("*") else 3
        for operation in operations:
            request = CreateAclsRequest(
                _RESOURCES[resource],
                name.removesuffix("*"),
                pattern,
                "User:least",
                "*",
                _OPERATIONS[operation],
                3,  # allow
            )
            answer = with_admin(self.address, lambda admin, r=request: admin._send_request(r))
            assert answer.creation_responses[0][0] == 0, answer


@contextlib.contextmanager
def cluster(size=3):
    """Brokers that are also the controllers, and that need two copies of every write."""
    identity = new_cluster_id()
    ports = {node: (free_port(), free_port()) for node in range(1, size + 1)}
    shared = {
        "controller.quorum.voters": ",".join(f"{n}@{HOST}:{p[1]}" for n, p in ports.items()),
        "offsets.topic.replication.factor": str(size),
        "offsets.topic.num.partitions": str(size),
        "transaction.state.log.replication.factor": str(size),
        "transaction.state.log.num.partitions": str(size),
        "transaction.state.log.min.isr": "2",
        "min.insync.replicas": "2",
    }
    with contextlib.ExitStack() as stack:
        brokers = []
        for node, (port, controller) in ports.items():
            own = {
                "node.id": str(node),
                "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller}",
            }
            brokers.append(Broker(port, properties=shared | own, cluster_id=identity))
            stack.callback(brokers[-1].close)
            brokers[-1].launch()
        for broker in brokers:
            broker.wait_until_ready()
        yield brokers
