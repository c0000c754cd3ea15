"""Runs the container of a Deployment as a local process, with what Kubernetes would give it."""

import base64
import json

from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import prometheus
from support.command import COMMAND
from support.kafka import PATIENCE, wait_until


def run_container(start, container, paths=(), **env):
    """Start it on loopback, with each of `paths` replaced, and wait until its probes pass.

    `ports` of the result has the address of each port, and `http` that of the first.
    """
    ports = {port["name"]: f"{HOST}:{free_port()}" for port in container["ports"]}
    ours = {f"0.0.0.0:{p['containerPort']}": ports[p["name"]] for p in container["ports"]}

    def here(text):
        for theirs, own in (ours | dict(paths)).items():
            text = text.replace(theirs, str(own))
        return text

    words = list(map(here, container["args"]))
    assert all(address in " ".join(words) for address in ports.values())
    assert "0.0.0.0" not in " ".join(words)
    given = {each["name"]: here(each["value"]) for each in container["env"] if "value" in each}
    child = start(*COMMAND, *words, **given | env)
    child.ports, child.http = ports, next(iter(ports.values()))
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        check = container[probe]["httpGet"]
        wait_until(
            lambda c=check: child.status() or prometheus.get(ports[c["port"]], c["path"]),
            probe,
            2 * PATIENCE,
        )
        assert child.status() is None, child.output()
    return child


def run_deployment(start, namespace, name, folder, **env):
    """Its ConfigMap, Secret and service account are those that the API server has.

    A claim is a subfolder of `folder`, so it lasts from one start to the next.
    """

    def get(kind, name):
        return json.loads(namespace.kubectl("get", kind, name, "-o", "json").stdout)

    pod = get("deployment", name)["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    volumes, paths = {volume["name"]: volume for volume in pod["volumes"]}, {}
    for mount in container["volumeMounts"]:
        volume = volumes[mount["name"]]
        if source := volume.get("configMap"):
            paths[mount["mountPath"]] = folder / "config"
            (folder / "config").mkdir(exist_ok=True)
            for key, text in get("configmap", source["name"])["data"].items():
                (folder / "config" / key).write_text(text, "utf-8")
        elif source := volume.get("persistentVolumeClaim"):
            paths[mount["mountPath"]] = folder / get("pvc", source["claimName"])["metadata"]["uid"]
    for each in container["env"]:
        if source := each.get("valueFrom", {}).get("secretKeyRef"):
            value = get("secret", source["name"])["data"][source["key"]]
            env[each["name"]] = base64.b64decode(value).decode()
    if pod.get("automountServiceAccountToken", True):
        token = namespace.token(pod["serviceAccountName"])
        env["KUBECONFIG"] = str(namespace.cluster.kubeconfig(token, namespace.name))
    child = run_container(start, container, paths, **env)
    child.token = env.get("STEADYFLEET_COLLECT_TOKEN")
    return child
