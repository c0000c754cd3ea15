"""A real LiteLLM proxy in front of simulated replicas, and a client for it."""

import contextlib
import json
import urllib.error
import urllib.request
from email.message import Message
from importlib.resources import files
from typing import NamedTuple

import yaml

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.kafka import PATIENCE, wait_until
from support.programs import isolated, program

CALLBACK = files("steadyfleet_pipeline") / "collect" / "steadyfleet_callback.py"
HANDLER = "steadyfleet_callback.handler"
KEY = "sk-KEY-TEXT-4f1d9c0b7a6e52838d1c"
PROMPT_WORD = "PROMPT-TEXT"
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Reply(NamedTuple):
    status: int | None
    """None if there was no answer."""
    headers: Message
    body: bytes


def ask(url, body=None, headers=None, seconds=PATIENCE):
    """GET, or POST a body: bytes as they are, anything else as JSON."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"} | (headers or {})
    try:
        with _HTTP.open(urllib.request.Request(url, data, headers), timeout=seconds) as response:
            return Reply(response.status, response.headers, response.read())
    except urllib.error.HTTPError as error:
        return Reply(error.code, error.headers, error.read())
    except OSError:
        return Reply(None, Message(), b"")


def config_for(replicas, callbacks=(HANDLER,), **router_settings):
    """LiteLLM's config, with one deployment for each of the models."""
    models = [
        {
            "model_name": name,
            "litellm_params": {
                "model": f"hosted_vllm/{model.served_name}",
                "api_base": replicas.api_base(name),
            },
        }
        for name, model in replicas.models.items()
    ]
    return {
        "model_list": models,
        "router_settings": {"num_retries": 0, **router_settings},
        "litellm_settings": {"callbacks": list(callbacks)},
        "general_settings": {"master_key": KEY},
    }


class LiteLLM(Child, contextlib.AbstractContextManager):
    """It is launched at once, and takes some seconds: see `ready`. `env` adds variables."""

    def __init__(self, folder, config, **env):
        folder.mkdir(exist_ok=True)
        (folder / "litellm.yaml").write_text(yaml.safe_dump(config))
        if not (folder / CALLBACK.name).exists():
            (folder / CALLBACK.name).write_bytes(CALLBACK.read_bytes())
        port = free_port()
        self.url = f"http://{HOST}:{port}"
        words = ["--config", str(folder / "litellm.yaml"), "--host", HOST, "--port", str(port)]
        super().__init__([program("litellm"), *words], folder / "litellm.log", env=isolated(**env))

    def __exit__(self, error, *_):
        self.kill()
        if error:
            print(f"--- litellm\n{self.output()[-3000:]}")

    def ready(self):
        def answers():
            assert self.status() is None, self.output()[-4000:]
            return ask(f"{self.url}/health/liveliness").status == 200

        wait_until(answers, "LiteLLM to start", 2 * PATIENCE, pause=0.3)
        return self

    def complete(self, model, prompt=10, output=4, key=KEY, seconds=PATIENCE, **more):
        """One chat completion, with this many tokens of prompt and of output."""
        messages = [{"role": "user", "content": f"{PROMPT_WORD} " * prompt}]
        body = {"model": model, "messages": messages, "max_tokens": output, **more}
        headers = {"Authorization": f"Bearer {key}"}
        return ask(f"{self.url}/v1/chat/completions", body, headers, seconds)
