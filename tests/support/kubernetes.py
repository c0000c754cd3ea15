"""A real Kubernetes control plane on loopback: etcd, the API server, controllers and the scheduler.

Only the kubelet is simulated. It runs no container: it reports pods ready, and lets a pod that
was told to stop linger for a moment, as a real one does.
"""

import contextlib
import functools
import json
import os
import secrets
import signal
import ssl
import threading
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.kafka import unique, wait_until
from support.programs import DEPLOY, isolated, program, run

LINGER_S = 0.3
DRA_GATES = "DRAExtendedResource=true,DRADeviceTaints=true"
GPU = {"limits": {"nvidia.com/gpu": "1"}}


class Cluster(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.url = f"https://{HOST}:{free_port()}"
        self.namespaces, self.lost_hosts = [], set()
        self._token = secrets.token_hex(16)
        self._certificate = folder / "apiserver.crt"
        self._opener = None

    def start(self):
        for name in ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl"):
            program(name)
        folder = self.folder
        clients, peers = (f"http://{HOST}:{free_port()}" for _ in range(2))
        self._spawn(
            "etcd",
            data_dir=folder / "etcd",
            listen_client_urls=clients,
            advertise_client_urls=clients,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
        )
        (folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        # The key that it makes for TLS also signs the service accounts' tokens.
        key = folder / "apiserver.key"
        server = self._spawn(
            "kube-apiserver",
            etcd_servers=clients,
            cert_dir=folder,
            bind_address=HOST,
            advertise_address=HOST,
            secure_port=self.url.rpartition(":")[2],
            endpoint_reconciler_type="none",
            token_auth_file=folder / "tokens.csv",
            authorization_mode="RBAC",
            service_cluster_ip_range="10.0.0.0/24",
            service_account_key_file=key,
            service_account_signing_key_file=key,
            service_account_issuer=self.url,
            disable_admission_plugins="ServiceAccount,TaintNodesByCondition",
            feature_gates=f"HPAConfigurableTolerance=true,{DRA_GATES}",
            runtime_config="resource.k8s.io/v1alpha3=true",
            watch_cache="false",  # So that `Namespace.history` can go back to the start.
        )

        def ready():
            assert server.status() is None, server.output()[-3000:]
            with contextlib.suppress(OSError):
                return self.request("GET", "/readyz") == b"ok"

        wait_until(ready, "the API server")
        self.admin = self.kubeconfig(self._token, "default")
        self._controllers = self._spawn(
            "kube-controller-manager",
            kubeconfig=self.admin,
            controllers="deployment,replicaset,statefulset,resource-claim-controller",
            leader_elect="false",
            secure_port=0,
            kube_api_qps=500,
            kube_api_burst=500,
        )
        stop = threading.Event()
        kubelet = threading.Thread(target=self._kubelet, args=[stop], daemon=True)
        kubelet.start()
        self.callback(kubelet.join)
        self.callback(stop.set)
        return self

    @functools.cached_property
    def scheduler(self):
        """Started by the first test that has hosts."""
        return self._spawn(
            "kube-scheduler",
            kubeconfig=self.admin,
            leader_elect="false",
            secure_port=0,
            feature_gates=DRA_GATES,
        )

    def _spawn(self, name, **flags):
        words = [f"--{flag.replace('_', '-')}={value}" for flag, value in flags.items()]
        child = Child([program(name), *words], self.folder / f"{name}.log", env=isolated())
        self.callback(child.kill)
        return child

    @contextlib.contextmanager
    def controllers_frozen(self):
        os.kill(self._controllers.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(self._controllers.pid, signal.SIGCONT)

    def request(self, method, path, body=None):
        opener = self._opener or urllib.request.build_opener(
            urllib.request.ProxyHandler({}),
            urllib.request.HTTPSHandler(
                context=ssl.create_default_context(cafile=self._certificate)
            ),
        )
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": f"application/{kind}"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        with opener.open(request, timeout=60) as response:
            self._opener = opener
            return response.read()

    def call(self, method, path, body=None):
        return json.loads(self.request(method, path, body))

    def kubeconfig(self, token, namespace, path=None):
        path = path or self.folder / unique("kubeconfig")
        cluster = {"server": self.url, "certificate-authority": str(self._certificate)}
        context = {"cluster": "test", "user": "test", "namespace": namespace}
        document = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": context}],
        }
        path.write_text(json.dumps(document))
        return path

    def _kubelet(self, stop):
        stopping = {}
        while not stop.wait(0.1):
            for namespace in list(self.namespaces):
                for controller in list(namespace.controllers):
                    with contextlib.suppress(urllib.error.HTTPError):
                        controller()
                for pod in namespace.pods():
                    # The pod may have gone since the list.
                    with contextlib.suppress(urllib.error.HTTPError):
                        self._update_pod(namespace, pod, stopping)

    def _update_pod(self, namespace, pod, stopping):
        meta = pod["metadata"]
        path = f"/api/v1/namespaces/{namespace.name}/pods/{meta['name']}"
        app = meta["labels"].get("app")
        if pod["spec"].get("nodeName") in (None, *self.lost_hosts):
            return
        if "deletionTimestamp" in meta:
            since = stopping.setdefault(meta["uid"], time.monotonic())
            if app not in namespace.never_stop and time.monotonic() - since > LINGER_S:
                self.call("DELETE", f"{path}?gracePeriodSeconds=0")
        elif pod["status"]["phase"] == "Pending" and app not in namespace.never_ready:
            status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
            self.call("PATCH", f"{path}/status", {"status": status})


class Namespace:
    """A new namespace with our RBAC. `kubeconfig` has the rights of `apply`, and no others."""

    def __init__(self, cluster):
        self.cluster, self.name = cluster, unique("n")
        self.never_ready, self.never_stop = set(), set()
        self._paths, self._cluster_wide = {}, []
        self.controllers = []
        """Functions that act as the controllers of custom kinds."""
        labels = {"pod-security.kubernetes.io/warn": "restricted"}
        body = {"metadata": {"name": self.name, "labels": labels}}
        self._version = cluster.call("POST", "/api/v1/namespaces", body)["metadata"][
            "resourceVersion"
        ]
        self.kubectl("create", "-f", DEPLOY / "kubernetes" / "rbac.yaml")
        self.kubeconfig = cluster.kubeconfig(self.token(), self.name)

    def __enter__(self):
        self.cluster.namespaces.append(self)
        return self

    def __exit__(self, *_):
        self.cluster.namespaces.remove(self)
        for path in self._cluster_wide:
            self.cluster.call("DELETE", path)

    def create(self, collection, body):
        """Create an object. One that is in no namespace is deleted after the test."""
        made = self.cluster.call("POST", collection.format(f"namespaces/{self.name}"), body)
        if "{}" not in collection:
            self._cluster_wide.append(f"{collection}/{body['metadata']['name']}")
        return made

    def allow_hosts(self):
        """Add the rights of rbac-hosts.yaml, under this namespace's name."""
        text = (DEPLOY / "kubernetes" / "rbac-hosts.yaml").read_text()
        text = text.replace("namespace: default", f"namespace: {self.name}")
        self.kubectl("create", "-f", "-", stdin=text.replace("steadyfleet-hosts", self.name))

    def add_host(self, name, gpus=8, labels=None, **spec):
        """A Node that has no kubelet. Only this namespace's pods select it."""
        assert self.cluster.scheduler.status() is None
        amounts = {"cpu": "64", "memory": "512Gi", "pods": "110"}
        amounts |= {} if gpus is None else {"nvidia.com/gpu": str(gpus)}
        ready = {"type": "Ready", "status": "True"}
        status = {"capacity": amounts, "allocatable": amounts, "conditions": [ready]}
        metadata = {"name": f"{self.name}-{name}", "labels": {"pool": self.name, **(labels or {})}}
        self.create("/api/v1/nodes", {"metadata": metadata, "spec": spec, "status": status})
        return metadata["name"]

    def set_reachable(self, host, reachable):
        """Do what the node controller does when a kubelet stops reporting, or reports again."""
        call, path = self.cluster.call, f"/api/v1/nodes/{host}"
        (self.cluster.lost_hosts.discard if reachable else self.cluster.lost_hosts.add)(host)
        taint = {"key": "node.kubernetes.io/unreachable", "effect": "NoSchedule"}
        call("PATCH", path, {"spec": {"taints": None if reachable else [taint]}})
        status = {"conditions": [{"type": "Ready", "status": "True" if reachable else "Unknown"}]}
        call("PATCH", f"{path}/status", {"status": status})
        status = {"conditions": [{"type": "Ready", "status": str(reachable)}]}
        for pod in self.pods():
            if pod["spec"].get("nodeName") == host:
                with contextlib.suppress(urllib.error.HTTPError):
                    path = f"/api/v1/namespaces/{self.name}/pods/{pod['metadata']['name']}/status"
                    call("PATCH", path, {"status": status})

    def pod_spec(self, gpus, memory="8Gi", **more):
        """A pod that the scheduler puts on one of this namespace's hosts."""
        resources = {"limits": {"nvidia.com/gpu": str(gpus), "memory": memory}}
        containers = [{"name": "main", "image": "none", "resources": resources}]
        return {"nodeSelector": {"pool": self.name}, "containers": containers, **more}

    def serving(self):
        """The ready pods of each workload, as a sorted list of their hosts."""
        hosts = {}
        for pod in self.pods():
            conditions = {c["type"]: c["status"] for c in pod["status"].get("conditions", ())}
            if conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]:
                hosts.setdefault(pod["metadata"]["labels"]["app"], []).append(
                    pod["spec"]["nodeName"]
                )
        return {name: sorted(each) for name, each in hosts.items()}

    def running(self):
        return {name: len(hosts) for name, hosts in self.serving().items()}

    def kubectl(self, *words, stdin=None):
        cache = self.cluster.folder / "cache"
        flags = ["--kubeconfig", self.cluster.admin, "--cache-dir", cache, "-n", self.name]
        return run("kubectl", *flags, *words, stdin=stdin)

    def token(self, account="steadyfleet-apply"):
        path = f"/api/v1/namespaces/{self.name}/serviceaccounts/{account}/token"
        return self.cluster.call("POST", path, {"spec": {}})["status"]["token"]

    def add(self, name, replicas, kind="deployment", fleet="default", node=None, pod=None):
        pod = pod or {
            # Bound to a machine, a pod stays until the kubelet says that it has stopped.
            "nodeName": "machine",
            "containers": [{"name": "main", "image": "none", "resources": GPU}],
        }
        spec = {
            "replicas": replicas,
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": {"labels": {"app": name}}, "spec": pod},
        }
        metadata = {
            "name": name,
            "labels": {"steadyfleet/fleet": fleet} if fleet else {},
            "annotations": {"steadyfleet/node": node} if node else {},
        }
        collection = f"/apis/apps/v1/namespaces/{self.name}/{kind}s"
        self.cluster.call("POST", collection, {"metadata": metadata, "spec": spec})
        self._paths[name] = f"{collection}/{name}"

    def patch(self, name, body):
        self.cluster.call("PATCH", self._paths[name], body)

    def set_hold(self, name, value="true"):
        self.annotate(name, hold=value)

    def annotate(self, name, **values):
        annotations = {f"steadyfleet/{key}": value for key, value in values.items()}
        self.patch(name, {"metadata": {"annotations": annotations}})

    def events(self, name):
        """Those that we have written for a workload, oldest first."""
        query = f"fieldSelector=involvedObject.name={name},source=steadyfleet"
        found = self.cluster.call("GET", f"/api/v1/namespaces/{self.name}/events?{query}")["items"]
        found.sort(key=lambda each: int(each["metadata"]["resourceVersion"]))
        return [f"{each['type']} {each['reason']} {each['message']}" for each in found]

    def pods(self):
        return self.cluster.call("GET", f"/api/v1/namespaces/{self.name}/pods")["items"]

    def _workloads(self):
        for kind in ("deployments", "statefulsets"):
            path = f"/apis/apps/v1/namespaces/{self.name}/{kind}"
            yield from self.cluster.call("GET", path)["items"]

    def replicas(self):
        """What each workload is asked to run."""
        return {each["metadata"]["name"]: each["spec"]["replicas"] for each in self._workloads()}

    def settled(self):
        """The replicas, if all of them are ready and there is no other pod. Otherwise None."""
        workloads = list(self._workloads())
        wanted = {each["metadata"]["name"]: each["spec"]["replicas"] for each in workloads}
        ready = {w["metadata"]["name"]: w["status"].get("readyReplicas", 0) for w in workloads}
        return wanted if ready == wanted and len(self.pods()) == sum(wanted.values()) else None

    def history(self):
        """(replicas asked for, pods in existence) after every write that etcd has seen here."""
        paths = [
            f"/apis/apps/v1/namespaces/{self.name}/{k}" for k in ("deployments", "statefulsets")
        ]
        paths.append(f"/api/v1/namespaces/{self.name}/pods")
        query = f"?watch=true&timeoutSeconds=1&resourceVersion={self._version}"
        with ThreadPoolExecutor() as pool:
            answers = pool.map(lambda path: self.cluster.request("GET", path + query), paths)
        events = [json.loads(line) for answer in answers for line in answer.splitlines()]
        events.sort(key=lambda event: int(event["object"]["metadata"]["resourceVersion"]))
        replicas, pods, states = {}, set(), []
        for event in events:
            found = event["object"]
            if found["kind"] != "Pod":
                replicas[found["metadata"]["name"]] = found["spec"]["replicas"]
            elif event["type"] == "DELETED":
                pods.discard(found["metadata"]["uid"])
            else:
                pods.add(found["metadata"]["uid"])
            states.append((dict(replicas), len(pods)))
        return states

    def peak(self):
        """The most replicas ever asked for at once, and the most pods that ever existed."""
        states = self.history()
        return max(sum(asked.values()) for asked, _ in states), max(pods for _, pods in states)
