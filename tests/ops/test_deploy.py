"""The compose file, the alerts and the dashboard. Docker and Grafana themselves are not run."""

import contextlib
import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, Broker, free_port
from support import prometheus
from support.command import COMMAND
from support.kafka import topics, wait_until
from support.programs import DEPLOY, ROOT, isolated, program, run

ALERT_TESTS = Path(__file__).with_name("alerts.yml")


def read(path):
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def alerts():
    groups = read(DEPLOY / "prometheus" / "alerts.yml")["groups"]
    return {rule["alert"]: rule for group in groups for rule in group["rules"]}


@pytest.fixture(scope="module")
def services():
    return json.loads(run("docker-compose", "config", "--format", "json").stdout)["services"]


def test_the_alerts_fire_and_stay_silent_as_they_should():
    run("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    run("promtool", "test", "rules", ALERT_TESTS)


def test_each_alert_has_a_firing_test_a_silent_test_and_a_runbook_entry():
    checks = [check for case in read(ALERT_TESTS)["tests"] for check in case["alert_rule_test"]]
    outcomes = {(check["alertname"], bool(check["exp_alerts"])) for check in checks}
    assert outcomes == {(name, fires) for name in alerts() for fires in (True, False)}
    runbook = (ROOT / "docs" / "runbook.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^## (Steadyfleet\w+)$", runbook, re.MULTILINE)) == set(alerts())
    for name, rule in alerts().items():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"


# The classic format is meant: older versions of Grafana read no other.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_dashboard_is_what_its_generator_writes():
    built = runpy.run_path(str(DEPLOY / "grafana" / "generate.py"))["build"]()
    assert prometheus.DASHBOARD.read_text(encoding="utf-8") == built, "run `make dashboard`"


def test_the_first_row_answers_whether_the_placement_is_good():
    queries = list(prometheus.panel_queries())
    first = " ".join(text for row, _, text in queries if row == queries[0][0])
    for name in ("service_cost", "optimal_cost", "threshold", "movements"):
        assert f'steadyfleet_{name}{{fleet="default"}}' in first


def test_compose_is_pinned_checked_and_kept_to_loopback(services):
    assert set(services) == {"kafka", "traffic", "pipeline", "prometheus", "grafana"}
    for service in services.values():
        assert "build" in service or re.search(r":v?\d+\.\d+\.\d+$", service["image"])
        assert service["healthcheck"]["test"][0] == "CMD"
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", ()))
        for volume in service.get("volumes", ()):
            assert volume["type"] == "volume" or (
                volume["read_only"] and Path(volume["source"]).exists()
            )


def test_the_image_copies_what_the_build_needs_and_is_not_root():
    text = (DEPLOY / "Dockerfile").read_text()
    copied = {
        word for line in re.findall(r"^COPY (?!--)(.+) \S+$", text, re.M) for word in line.split()
    }
    assert copied == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / name).exists() for name in copied)
    assert int(re.findall(r"^USER (\d+)", text, re.M)[-1]) > 0


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus(services):
    grafana = services["grafana"]
    mounts = {volume["target"]: Path(volume["source"]) for volume in grafana["volumes"]}
    (provider,) = read(mounts["/etc/grafana/provisioning/dashboards"] / "steadyfleet.yml")[
        "providers"
    ]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    assert mounts[str(home.parent)] / home.name == prometheus.DASHBOARD
    (source,) = read(mounts["/etc/grafana/provisioning/datasources"] / "prometheus.yml")[
        "datasources"
    ]
    assert source["url"] == f"http://prometheus:{services['prometheus']['ports'][0]['target']}"
    scraping = read(DEPLOY / "prometheus" / "prometheus.yml")["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


class Local:
    """Moves a service onto this machine: its addresses to loopback, its paths to `folder`."""

    def __init__(self, folder):
        self.folder, self._ports = folder, {}

    def address(self, port):
        return f"{HOST}:{self._ports.setdefault(str(port), free_port())}"

    def __call__(self, text):
        hosts = r"(?:0\.0\.0\.0|127\.0\.0\.1|kafka|pipeline|prometheus)"
        text = re.sub(rf"{hosts}([:/])(\d+)", lambda m: self.address(m[2]).replace(":", m[1]), text)
        paths = r"(^|=)(/etc/prometheus|/etc/steadyfleet|/prometheus|/var/lib/kafka)"
        return re.sub(paths, lambda m: f"{m[1]}{self.folder}{m[2]}", text)

    def environment(self, service):
        return {name: self(value) for name, value in service.get("environment", {}).items()}

    def start(self, service, entrypoint, name):
        words = [*entrypoint, *map(self, service["command"])]
        return Child(words, self.folder / f"{name}.log", env=isolated(**self.environment(service)))

    def healthy(self, service):
        _, name, *words = map(self, service["healthcheck"]["test"])
        path = sys.executable if name == "python" else program(name)
        environment = isolated(**self.environment(service))
        return Child([path, *words], self.folder / "health.log", env=environment).wait(60) == 0


def test_the_services_work_together_as_local_processes(services, tmp_path):
    local = Local(tmp_path)
    entrypoints = {"traffic": COMMAND, "pipeline": COMMAND, "prometheus": [program("prometheus")]}
    settings = shutil.copytree(DEPLOY / "prometheus", tmp_path / "etc" / "prometheus")
    (settings / "prometheus.yml").write_text(local((settings / "prometheus.yml").read_text()))
    (mount,) = services["pipeline"]["volumes"]
    Path(local(mount["target"])).parent.mkdir()
    shutil.copy(mount["source"], local(mount["target"]))

    # The image turns KAFKA_A_B into the property a.b.
    variables = local.environment(services["kafka"])
    cluster_id = variables.pop("CLUSTER_ID")
    del variables["KAFKA_HEAP_OPTS"]
    properties = {
        k.removeprefix("KAFKA_").lower().replace("_", "."): v for k, v in variables.items()
    }

    with contextlib.ExitStack() as stack:
        assert not local.healthy(services["kafka"])
        stack.enter_context(Broker(properties=properties, cluster_id=cluster_id))
        assert local.healthy(services["kafka"])
        for name, entrypoint in entrypoints.items():
            assert not local.healthy(services[name])
            child = local.start(services[name], entrypoint, name)
            stack.callback(lambda child=child: print(child.kill(), child.output()[-3000:]))
            wait_until(lambda name=name: local.healthy(services[name]), f"{name} to be healthy")

        assert "steadyfleet.moves" in topics(local.address(services["kafka"]["ports"][0]["target"]))
        server = local.address(9090)
        # test_going_live.py and demo/test_dashboard.py check the rows that have no source here.
        absent = ("Carrying out", "Deadlines", "Are requests served?", "Gateway")
        queries = [each for each in prometheus.panel_queries() if each[0] not in absent]
        prometheus.wait_for_panels(server, queries)
        assert prometheus.api(server, "label/fleet/values") == ["default"]
        groups = prometheus.api(server, "rules")["groups"]
        assert {rule["name"] for group in groups for rule in group["rules"]} == set(alerts())

        (trigger,) = read(DEPLOY / "keda" / "scaledobject.yaml")["spec"]["triggers"]
        recipe = trigger["metadata"]["query"]
        wait_until(lambda: prometheus.query(server, recipe)[None] > 0, "servers for chat")
        assert prometheus.query(server, recipe.replace('"chat"', '"unseen"')) == {None: 0}
        assert prometheus.query(server, recipe.replace('"default"', '"unowned"')) == {}


def test_the_keda_recipe_answers_zero_only_when_that_is_certain(tmp_path):
    spec = read(DEPLOY / "keda" / "scaledobject.yaml")["spec"]
    (trigger,) = spec["triggers"]
    # KEDA keeps the replicas when there is no answer only under these two conditions.
    assert "fallback" not in spec
    assert trigger["metadata"]["ignoreNullValues"] == "false"

    def case(name, servers, expected, label='node="{}"'):
        series = {'servers{fleet="default"}': 15, 'reserve_servers{fleet="default"}': 1}
        series[f'node_starved{{fleet="default", {label.format("(other)")}}}'] = 0
        for node, count in servers.items():
            series[f'node_servers{{fleet="default", {label.format(node)}}}'] = count
            series[f'node_units{{fleet="default", {label.format(node)}}}'] = 2 * count
        samples = [] if expected is None else [{"labels": "{}", "value": expected}]
        check = {"expr": trigger["metadata"]["query"], "eval_time": "0m", "exp_samples": samples}
        inputs = [{"series": f"steadyfleet_{k}", "values": str(v)} for k, v in series.items()]
        return {"name": name, "interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    placed = {"chat": 3, "code": 4}
    cases = [
        case("placed", placed, 3),
        case("all servers are elsewhere", {"code": 7, "(other)": 0}, 0),
        case("past the cap on series", {"code": 4, "(other)": 3}, None),
        case("its series was dropped", {"code": 4}, None),
        case("all node series were dropped", {}, None),
        case("no honor_labels", placed, None, 'node="host-1", exported_node="{}"'),
        case("a host of the same name", placed, None, 'node="chat", exported_node="{}"'),
        case("relabelled", placed, None, 'model="{}"'),
    ]
    (tmp_path / "cases.json").write_text(json.dumps({"tests": cases}))
    run("promtool", "test", "rules", tmp_path / "cases.json")
    (scrape,) = read(DEPLOY / "prometheus" / "prometheus.yml")["scrape_configs"]
    assert scrape["honor_labels"]
