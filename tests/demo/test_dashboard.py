"""A real Prometheus answers the panels and the alerts on observations, `collect` and `up`."""

import contextlib
import json
import re

import pytest
import yaml

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support import prometheus
from support.collecting import Service, litellm_event
from support.litellm import ask
from support.programs import DEPLOY, program

ROWS = ("Are requests served?", "Gateway")
NAMES = re.compile(r"steadyfleet_(?:node_|silent_|rejected_obs|collect_|up_)\w+")
OF_OTHER_TESTS = re.compile("clock_offset|_held|_starved|_unmet")


@pytest.mark.slow
def test_the_demo_and_up_give_data_to_the_panels_and_the_alerts(tmp_path):
    worker, listen, together, server = (f"{HOST}:{free_port()}" for _ in range(4))
    alerts = DEPLOY / "prometheus" / "alerts.yml"
    settings = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    settings["rule_files"] = [str(alerts)]
    settings["scrape_configs"][0]["static_configs"][0]["targets"] = [worker, together]
    (tmp_path / "prometheus.yml").write_text(json.dumps(settings))
    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]

    with contextlib.ExitStack() as stack:
        words = [program("prometheus"), *flags, f"--web.listen-address={server}"]
        stack.callback(Child(words, tmp_path / "prometheus.log").kill)
        words = ["demo", "--http", worker]
        demo = stack.enter_context(Service(words, f"http://{worker}", tmp_path / "demo.log"))
        broker = demo.wait_for(lambda: re.search(r"ready at (\S+)", demo.output()), "Kafka")[1]
        words = ["up", "--broker", broker, "--group", "other", "--fleet", "other", "--servers", 2]
        words += ["--listen", listen, "--http", together, "--partitions", 1]
        stack.enter_context(Service(words, f"http://{together}", tmp_path / "up.log")).ready()
        assert ask(f"http://{listen}/v1/events", [litellm_event(), {}]).status == 200
        assert ask(f"http://{listen}/v1/events", b"{").status == 400

        prometheus.wait_for_panels(server, [q for q in prometheus.panel_queries() if q[0] in ROWS])
        alerted = {n for n in NAMES.findall(alerts.read_text()) if not OF_OTHER_TESTS.search(n)}
        assert alerted <= set(prometheus.api(server, "label/__name__/values"))
        failed = 'steadyfleet_node_failed_requests_total{node="chat"}'
        demo.wait_for(lambda: prometheus.query(server, failed)[None] > 0, "chat's failures")
