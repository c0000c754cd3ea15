"""The Helm chart, with the real `helm` on a real API server. Its containers run as processes."""

import json
import runpy
import shlex
import subprocess
import tomllib

import pytest
import yaml

from steadyfleet_pipeline.cli.up import flags_of_parts
from steadyfleet_pipeline.kafka.embedded import free_port
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import fleet_settings
from steadyfleet_pipeline.up.plan import plan
from support import custom_kinds, prometheus
from support.collecting import litellm_event
from support.command import in_process, parsed
from support.deployed import run_deployment
from support.kafka import unique, wait_until
from support.kubernetes import Namespace
from support.litellm import ask
from support.manual import PAGES, blocks
from support.programs import DEPLOY, ROOT, isolated, program

CHART = DEPLOY / "helm"
LISTEN = 'listen = "127.0.0.1:9466"\nservers = 8\n'
LITELLM = """
model_list:
  - {model_name: chat, litellm_params: {model: hosted_vllm/acme/chat, api_base: "http://chat/v1"}}
  - {model_name: code, litellm_params: {model: hosted_vllm/acme/code, api_base: "http://code/v1"}}
"""


@pytest.fixture
def helm(tmp_path):
    """Runs it in a folder that has `deploy`, as a clone does."""
    (tmp_path / "deploy").symlink_to(DEPLOY)
    homes = {f"HELM_{kind}_HOME": str(tmp_path / "helm") for kind in ("CACHE", "CONFIG", "DATA")}

    def run(*words, config=None, cluster=None, fails=False):
        if config is not None:
            (tmp_path / "steadyfleet.toml").write_bytes(config.encode())
            words = (*words, "--set-file", "config=steadyfleet.toml")
        env = isolated(**homes, KUBECACHEDIR=str(tmp_path / "cache"))
        env |= {"KUBECONFIG": str(cluster.admin)} if cluster else {}
        command = [program("helm"), *map(str, words)]
        done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=tmp_path)
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        assert "would violate PodSecurity" not in done.stderr and "unknown field" not in done.stderr
        return done.stderr if fails else done.stdout

    return run


@pytest.fixture
def empty(namespace):
    """A namespace with nothing of ours in it."""
    namespace.kubectl("delete", "-f", DEPLOY / "kubernetes" / "rbac.yaml")
    return namespace


def rendered(helm, *words, config=LISTEN):
    text = helm("template", "steadyfleet", CHART, "-n", "ours", *words, config=config)
    return [each for each in yaml.safe_load_all(text) if each]


def of_kind(kind, objects):
    return [each for each in objects if each["kind"] == kind]


def get(namespace, kinds):
    return json.loads(namespace.kubectl("get", kinds, "-o", "json").stdout)["items"]


def summary(address):
    return json.loads(prometheus.get(address, "/status") or "{}")


def send(collector, token, count=1):
    events = [litellm_event("chat", prompt=5) for _ in range(count)]
    url = f"http://{collector.ports['events']}/v1/events"
    return ask(url, events, {"Authorization": f"Bearer {token}"}).status


def test_the_manifests_are_those_of_the_chart_and_its_version_is_ours():
    build = runpy.run_path(str(DEPLOY / "kubernetes" / "from_chart.py"))["build"]
    for name, text in build(program("helm")).items():
        assert (DEPLOY / "kubernetes" / name).read_text() == text, (
            "run deploy/kubernetes/from_chart.py"
        )
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert chart["version"] == chart["appVersion"] == version


def test_a_package_has_the_alerts_and_the_dashboard_and_needs_no_values(helm, tmp_path):
    helm("lint", "--strict", CHART)
    helm("package", CHART)
    (package,) = tmp_path.glob("steadyfleet-*.tgz")
    options = "alerts.enabled=true,dashboard.enabled=true,alerts.labels.release=prometheus"
    objects = list(
        filter(None, yaml.safe_load_all(helm("template", "x", package, "--set", options)))
    )
    (rules,) = of_kind("PrometheusRule", objects)
    assert rules["spec"] == yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())
    assert rules["metadata"] == {"name": "x-steadyfleet", "labels": {"release": "prometheus"}}
    files = {k: v for each in of_kind("ConfigMap", objects) for k, v in each["data"].items()}
    assert files["steadyfleet.json"] == prometheus.DASHBOARD.read_text("utf-8")
    (path := tmp_path / "first.toml").write_text(files["steadyfleet.toml"])
    assert fleet_settings(load(parsed("up", "--config", path), {})).servers == 8


@pytest.mark.parametrize(
    ("words", "config", "message"),
    [
        ("--set dryrun=false", LISTEN, "'dryrun' not allowed"),
        ("--set dryRun=no", LISTEN, "/dryRun"),
        ("--set dryRun=null", LISTEN, "dryRun"),
        ("--set image.repository=registry:5000/steadyfleet:1", LISTEN, "/image/repository"),
        ("--set up.volume.size=20GB", LISTEN, "/up/volume/size"),
        ("--set config=steadyfleet.toml", None, "--set-file"),
        ("--set dryRun=false", None, "--reuse-values"),
        ("", 'servers = 8\ntopic = "requests"', "where requests come from"),
    ],
)
def test_bad_values_are_refused_with_their_name(helm, words, config, message):
    assert message in helm("template", CHART, *words.split(), config=config, fails=True)


@pytest.mark.parametrize(
    "config",
    [
        'listen = "127.0.0.1:9466"\ngroup = "g"',
        'topic = ["a", "b"]',
        'prometheus = "http://prometheus:9090"',
        'listen = "127.0.0.1:9466"\nprometheus = "http://prometheus:9090"\nquery = "x"',
        'listen = "127.0.0.1:9466"\nprometheus = "http://prometheus:9090"\ntopic = "events"',
        'listen = "127.0.0.1:9466"\nprometheus = "http://prometheus:9090"',
        'prometheus = "http://prometheus:9090"\nquery = "x"',
        'prometheus = "http://prometheus:9090"\nquery = "x"\ntopic = "sums"\nrow_span = "30s"',
    ],
)
def test_the_separate_parts_are_those_of_up_with_its_topic_and_row_span(helm, tmp_path, config):
    def shared(part, flags):
        given = load(parsed(part, *flags, *file), {}).given
        return {key: given.get(key) for key in ("topic", "row-span", "broker")}

    # As an editor on Windows saves it.
    text = f'\ufeff# Größe\nbroker = "kafka:9092"\nservers = 8\n{config}\n'.replace("\n", "\r\n")
    objects, file = rendered(helm, config=text), ["--config", tmp_path / "steadyfleet.toml"]
    assert of_kind("ConfigMap", objects)[0]["data"] == {"steadyfleet.toml": text}
    pods = [each["spec"]["template"]["spec"] for each in of_kind("Deployment", objects)]
    ours = {
        args[0]: shared(args[0], args[1:]) for args in (p["containers"][0]["args"] for p in pods)
    }
    args = parsed("up", *file, "--kubernetes")
    parts = plan(load(args, {})).parts(flags_of_parts(args), "kafka:9092")
    assert ours == {part.name: shared(part.name, part.flags) for part in parts}
    assert not of_kind("PersistentVolumeClaim", objects)


def test_the_rights_follow_the_namespaces_of_the_config(helm):
    config = f"""{LISTEN}
        namespace = ["a", "b"]
        workload = "x/y=c/deployment/z"
        fleets.one.namespace = "d"
        fleets.two.workload = ["e/sts/z", "sts/w"]
    """
    objects = rendered(helm, "--set", "rbac.hosts=false", config=config)
    bindings = of_kind("RoleBinding", objects)
    assert sorted(each["metadata"]["namespace"] for each in bindings) == list("abcde")
    assert {each["subjects"][0]["namespace"] for each in bindings} == {"ours"}
    assert not of_kind("ClusterRole", objects)


def test_who_may_reach_which_port(helm):
    def open_ports(*words):
        (policy,) = of_kind("NetworkPolicy", rendered(helm, *words))
        rules = policy["spec"]["ingress"] or ()
        return [(rule["from"], [port["port"] for port in rule["ports"]]) for rule in rules]

    monitoring = {"matchLabels": {"kubernetes.io/metadata.name": "monitoring"}}
    assert open_ports() == [
        ([{"namespaceSelector": monitoring}], ["metrics"]),
        ([{"namespaceSelector": {}}], ["events"]),
    ]
    assert open_ports("--set-json", 'networkPolicy={"metricsFrom": [], "eventsFrom": []}') == []


def test_your_own_secret_claim_and_pod_settings_are_used(helm, empty):
    toleration, variable = {"key": "system", "operator": "Exists"}, {"name": "A", "value": "b"}
    values = {
        "token": {"existingSecret": "mine"},
        "up": {"volume": {"existingClaim": "disk"}},
        "tolerations": [toleration],
        "imagePullSecrets": [{"name": "registry"}],
        "podAnnotations": {"team": "ml"},
        "extraEnv": [variable],
        "extraVolumes": [{"name": "ca", "secret": {"secretName": "ca"}}],
        "extraVolumeMounts": [{"name": "ca", "mountPath": "/ca"}],
        "rbac": {
            "hosts": False,
            "extraRules": [{"apiGroups": ["a.io"], "resources": ["models"], "verbs": ["get"]}],
        },
    }
    words = [word for k, v in values.items() for word in ("--set-json", f"{k}={json.dumps(v)}")]
    objects = rendered(helm, *words, config=f'{LISTEN}namespace = "ours"')
    flags = ["--dry-run=server", "--validate=strict", "--warnings-as-errors"]
    empty.kubectl("create", "-f", "-", *flags, stdin=yaml.dump_all(objects))
    assert not of_kind("Secret", objects) + of_kind("PersistentVolumeClaim", objects)
    assert of_kind("Role", objects)[0]["rules"][-1] == values["rbac"]["extraRules"][0]
    pod = of_kind("Deployment", objects)[0]["spec"]["template"]["spec"]
    *_, token, last = pod["containers"][0]["env"]
    assert (token["valueFrom"]["secretKeyRef"]["name"], last) == ("mine", variable)
    assert {"claimName": "disk"} in [each.get("persistentVolumeClaim") for each in pod["volumes"]]
    assert pod["tolerations"] == [toleration]


def add_models(namespace):
    for name, gpus in (("chat", 1), ("code", 2)):
        namespace.add(name, 1, pod=namespace.pod_spec(gpus, nodeName="machine"))
    namespace.annotate("code", min="2", max="2")


def test_the_separate_parts_on_your_kafka(helm, cluster, empty, broker, start, tmp_path):
    def run(part):
        return run_deployment(start, empty, f"gpus-steadyfleet-{part}", tmp_path)

    for kind, short in (("PodMonitor", "pmon"), ("PrometheusRule", "promrule")):
        custom_kinds.define(cluster, "monitoring.coreos.com/v1", kind, short)
    with Namespace(cluster) as models:
        add_models(models)
        config = f'{LISTEN}group = "{unique()}"\nnamespace = "{models.name}"\npoll = "300ms"\n'
        options = [f"--set={name}.enabled=true" for name in ("podMonitor", "alerts", "dashboard")]
        options += [f"--set=broker={broker}", "--set=nodeSelector.pool=none"]
        release = "gpus", CHART, "-n", empty.name
        helm("install", *release, *options, config=config, cluster=cluster)
        collector, worker, shadow = run("collect"), run("run"), run("apply")
        wait_until(lambda: "deployment/code from 1 to 2" in shadow.output(), "the dry run")
        assert (send(collector, "wrong"), send(collector, collector.token, 50)) == (401, 200)
        # Four GPUs are left for the model that has the requests.
        wait_until(lambda: "deployment/chat from 1 to 4" in shadow.output(), "the requests")
        assert (models.replicas(), shadow.stop()) == ({"chat": 1, "code": 1}, 0)

        secrets = [each["data"] for each in get(empty, "secrets") if each["type"] == "Opaque"]
        helm("upgrade", *release, "--reuse-values", "--set=dryRun=false", cluster=cluster)
        assert [e["data"] for e in get(empty, "secrets") if e["type"] == "Opaque"] == secrets
        applier = run("apply")
        wait_until(lambda: models.settled() == {"chat": 4, "code": 2}, "the move")
        wait_until(lambda: models.events("code"), "its Event")
        assert summary(worker.http)["sizes"] == {"code": 2}
        assert "forbidden" not in shadow.output() + applier.output()

        # The PodMonitor has one port of each pod, and the Service has those of `collect`.
        (monitor,), (service,) = get(empty, "podmonitors"), get(empty, "services")
        scraped = {each["port"] for each in monitor["spec"]["podMetricsEndpoints"]}
        for pod in (each["spec"]["template"] for each in get(empty, "deployments")):
            labels, (container,) = pod["metadata"]["labels"].items(), pod["spec"]["containers"]
            assert monitor["spec"]["selector"]["matchLabels"].items() <= labels
            assert len(scraped & {port["name"] for port in container["ports"]}) == 1
            assert (service["spec"]["selector"].items() <= labels) == (
                container["name"] == "collect"
            )

        helm("uninstall", "gpus", "-n", empty.name, cluster=cluster)
        assert get(empty, "deploy,svc,secret,cm,sa,netpol,pdb,pmon,promrule,role") == []
        left = [*get(models, "roles"), *get(models, "clusterroles")]
        assert not [each for each in left if each["metadata"]["name"].startswith("gpus-")]
        assert models.replicas() == {"chat": 4, "code": 2}


@pytest.mark.slow
def test_the_manuals_commands_install_up_and_take_it_live(helm, cluster, empty, start, tmp_path):
    lines = {line for page in PAGES for text in blocks(page, "sh") for line in text.splitlines()}
    examples = {
        tuple(shlex.split(line, comments=True)) for line in lines if line.startswith("helm ")
    }

    def example(word):
        (words,) = (each for each in examples if word in each)
        return helm(*(empty.name if w == "models" else w for w in words[1:]), cluster=cluster)

    def up():
        port = str(free_port())
        return run_deployment(start, empty, "steadyfleet", tmp_path, STEADYFLEET_BROKER_PORT=port)

    (tmp_path / "litellm.yaml").write_text(LITELLM)
    in_process(
        "init", tmp_path / "litellm.yaml", "--servers", 8, "--out", tmp_path / "steadyfleet.toml"
    )
    add_models(empty)
    notes = example("install")
    assert f"COLLECT_URL=http://steadyfleet.{empty.name}.svc:9466" in notes and "dry run" in notes
    first = up()
    assert first.token not in notes
    wait_until(lambda: "deployment/code from 1 to 2" in first.output(), "the dry run")
    assert send(first, first.token, 20) == 200
    wait_until(lambda: summary(first.http).get("requests") == 20, "the requests")
    assert (empty.replicas()["code"], first.stop(120)) == (1, 0)

    example("dryRun=false")
    second = up()
    assert (second.token, summary(second.http)["requests"]) == (first.token, 20)
    wait_until(lambda: empty.running().get("code") == 2 and empty.events("code"), "the move")
    assert empty.events("code")[0].startswith("Normal ScaledUp Scaled from 1 to 2. ")

    # The volume outlasts the release, and the next one takes it over.
    (claim,) = get(empty, "pvc")
    helm("uninstall", "steadyfleet", "-n", empty.name, cluster=cluster)
    assert set(empty.replicas()) == {"chat", "code"}
    example("install")
    assert [each["metadata"]["uid"] for each in get(empty, "pvc")] == [claim["metadata"]["uid"]]
    helm("uninstall", "steadyfleet", "-n", empty.name, cluster=cluster)
