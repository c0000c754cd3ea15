"""The simulated `hpa` against the controller in `kube-controller-manager`, on the same metric.

A small external metrics API on loopback gives the controller one tick's value at each request.
Time runs 7.5 times as fast as in a cluster: the controller's periods are shortened to match.
"""

import json
import re
import ssl
import threading
import time
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from steadyfleet import Node, Settings
from steadyfleet_pipeline.kafka.embedded import HOST
from support.kafka import wait_until
from support.kubernetes import Cluster
from support.programs import run
from support.rivals import watched
from support.scoring import DAY_ZERO

pytestmark = pytest.mark.slow

TICK_S, TICKS, MOST = 2, 36, 24
API = "external.metrics.k8s.io/v1beta1"
DEPLOYMENTS = "/apis/apps/v1/namespaces/default/deployments"
# The first replicas, and the requests in each 15 s. At the target, a replica takes 17.5.
MODELS = {
    "burst": (1, [15] + [330] * 6 + [20] * 29),
    "drift": (10, [175] * 4 + [189] * 4 + [201] * 4 + [181] * 24),
    "stairs": (2, [35] + [150] * 4 + [95] * 5 + [40] * 26),
    "capped": (3, [900] * 5 + [0] * 31),
}


def rate(model, tick):
    """The requests a minute that the tick with this number, from 1, finds."""
    seen = MODELS[model][1][max(0, tick - 4) : tick]
    return 4 * sum(seen) / len(seen)


def simulated():
    """Each model's replicas after each tick."""
    settings = Settings(
        servers=4 * MOST,
        capacity="100/1m",
        placement={model: first for model, (first, _) in MODELS.items()},
        nodes={model: Node(min=1, max=MOST) for model in MODELS},
    )
    rows = [(DAY_ZERO + 15 * n, m, MODELS[m][1][n]) for n in range(TICKS) for m in MODELS]
    asked = watched(settings, [*rows, (DAY_ZERO + 15 * TICKS, "burst", 0)], "hpa").asked
    counts = {model: [first] * TICKS for model, (first, _) in MODELS.items()}
    for second, model, count in asked:
        tick = (second - DAY_ZERO) // 15
        counts[model][tick - 1 :] = [count] * (TICKS - tick + 1)
    return counts


class MetricsApi(ThreadingHTTPServer):
    """Holds each answer until its tick, and notes the replicas that the last answer led to."""

    def __init__(self, cluster):
        super().__init__((HOST, 0), _Handler)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(cluster.folder / "apiserver.crt", cluster.folder / "apiserver.key")
        self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.cluster, self.replicas, self._began = cluster, defaultdict(list), {}

    def value(self, model):
        seen = self.replicas[model]
        seen.append(self.cluster.call("GET", f"{DEPLOYMENTS}/{model}")["spec"]["replicas"])
        due = self._began.setdefault(model, time.monotonic()) + TICK_S * (len(seen) - 1)
        time.sleep(max(0, due - time.monotonic()))
        return f"{round(1000 * rate(model, min(len(seen), TICKS)))}m"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = self.path.partition("?")[0]
        if (model := path.removeprefix(f"/apis/{API}/namespaces/default/")) in MODELS:
            item = {"metricName": model, "timestamp": None, "value": self.server.value(model)}
            body = {"kind": "ExternalMetricValueList", "apiVersion": API, "items": [item]}
        elif path == f"/apis/{API}":
            body = {"kind": "APIResourceList", "groupVersion": API, "resources": []}
        else:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        return self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


def register(cluster, port):
    group, version = API.split("/")
    spec = {"type": "ExternalName", "externalName": "localhost"}
    service = {"metadata": {"name": "metrics"}, "spec": spec}
    cluster.call("POST", "/api/v1/namespaces/default/services", service)
    spec = {
        "group": group,
        "version": version,
        "service": {"namespace": "default", "name": "metrics", "port": port},
        "insecureSkipTLSVerify": True,
        "groupPriorityMinimum": 100,
        "versionPriority": 100,
    }
    path, name = "/apis/apiregistration.k8s.io/v1/apiservices", f"{version}.{group}"
    cluster.call("POST", path, {"metadata": {"name": name}, "spec": spec})

    def is_available():
        conditions = cluster.call("GET", f"{path}/{name}")["status"].get("conditions", [])
        return any(condition["status"] == "True" for condition in conditions)

    wait_until(is_available, "the metrics API")


def deploy(cluster, model, replicas):
    """A Deployment, and an HPA with the default `behavior` but for its shorter periods."""
    labels = {"app": model}
    pod = {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "m", "image": "m"}]}}
    spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": pod}
    cluster.call("POST", DEPLOYMENTS, {"metadata": {"name": model}, "spec": spec})
    wait_until(
        lambda: cluster.call("GET", f"{DEPLOYMENTS}/{model}")["status"].get("replicas") == replicas
    )
    target = {"type": "AverageValue", "averageValue": "70"}
    spec = {
        "scaleTargetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": model},
        "maxReplicas": MOST,
        "metrics": [
            {"type": "External", "external": {"metric": {"name": model}, "target": target}}
        ],
        "behavior": {},
    }
    path = "/apis/autoscaling/v2/namespaces/default/horizontalpodautoscalers"
    hpa = cluster.call("POST", path, {"metadata": {"name": model}, "spec": spec})
    behavior = hpa["spec"]["behavior"]
    for policy in behavior["scaleUp"]["policies"] + behavior["scaleDown"]["policies"]:
        assert policy["periodSeconds"] == 15
        policy["periodSeconds"] = 1
    cluster.call("PATCH", f"{path}/{model}", {"spec": {"behavior": behavior}})


def test_the_simulated_hpa_asks_for_what_the_real_controller_does(tmp_path):
    usage = run("kube-controller-manager", "--help").stdout
    for flag, default in (("sync-period", "15s"), ("downscale-stabilization", "5m0s")):
        assert re.search(rf"--horizontal-pod-autoscaler-{flag} .*\(default {default}\)", usage)

    with Cluster(tmp_path) as cluster, MetricsApi(cluster.start()) as api:
        threading.Thread(target=api.serve_forever, daemon=True).start()
        cluster.callback(api.shutdown)
        register(cluster, api.server_port)
        for model, (first, _) in MODELS.items():
            deploy(cluster, model, first)
        cluster._spawn(
            "kube-controller-manager",
            kubeconfig=cluster.admin,
            controllers="horizontalpodautoscaling",
            leader_elect="false",
            secure_port=0,
            kube_api_qps=500,
            kube_api_burst=500,
            # It asks a little early, and is answered at the tick.
            horizontal_pod_autoscaler_sync_period=f"{0.75 * TICK_S}s",
            # In a cluster a recommendation holds for 20 ticks, and has just expired at the 21st.
            horizontal_pod_autoscaler_downscale_stabilization=f"{19.5 * TICK_S}s",
        )
        wait_until(
            lambda: all(len(api.replicas[model]) > TICKS for model in MODELS),
            "the last tick",
            seconds=TICK_S * TICKS + 90,
        )
    real = {model: api.replicas[model][1 : TICKS + 1] for model in MODELS}
    assert real == simulated()
    # The limit on growth, the tolerance, the wait before scaling down and the maximum all came up.
    assert real["burst"][:4] == [1, 5, 10, 15] and real["burst"][-1] == 2
    assert real["drift"][7] == 10 < max(real["drift"]) and len(set(real["stairs"][20:])) > 3
    assert (max(real["capped"]), real["capped"][-1]) == (MOST, 1)
