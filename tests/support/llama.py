"""Real `llama-server` processes with a tiny model of random weights, as the hooks of `apply`."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import gguf
import numpy as np

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.litellm import ask
from support.programs import isolated, program

WIDTH, CONTEXT = 64, 512


def write_model(path):
    """One layer of Llama, whose tokens are bytes. It answers with lower-case letters."""
    special, letters = ["<unk>", "<s>", "</s>"], range(ord("a"), ord("z") + 1)
    tokens = [*special, *(f"<0x{byte:02X}>" for byte in range(256))]
    kinds = gguf.TokenType
    model = gguf.GGUFWriter(path, "llama")
    model.add_context_length(CONTEXT)
    model.add_embedding_length(WIDTH)
    model.add_feed_forward_length(WIDTH)
    model.add_block_count(1)
    model.add_head_count(2)
    model.add_layer_norm_rms_eps(1e-5)
    model.add_tokenizer_model("llama")
    model.add_token_list(tokens)
    model.add_token_scores([0.0] * len(tokens))
    model.add_token_types([kinds.UNKNOWN, kinds.CONTROL, kinds.CONTROL, *[kinds.BYTE] * 256])

    random = np.random.default_rng(0)
    output = np.zeros((len(tokens), WIDTH))
    output[[len(special) + letter for letter in letters]] = random.normal(size=(26, WIDTH))
    tensors = {"token_embd": random.normal(size=output.shape), "output": output}
    for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"):
        tensors[name] = np.ones(WIDTH)
    for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
        tensors[f"blk.0.{name}"] = random.normal(scale=0.1, size=(WIDTH, WIDTH))
    for name, values in tensors.items():
        model.add_tensor(f"{name}.weight", values.astype(np.float32))
    model.write_header_to_file()
    model.write_kv_data_to_file()
    model.write_tensors_to_file()
    model.close()


class LlamaServers(contextlib.AbstractContextManager):
    """Each model has no replica at first, and one at most. `calls` has each (model, count)."""

    def __init__(self, folder, *names):
        self._folder, self._program = folder, program("llama-server")
        self.models = {n: SimpleNamespace(served_name=f"tiny-{n}", port=free_port()) for n in names}
        self.running, self.calls = {}, []
        write_model(folder / "tiny.gguf")
        servers = self

        class Hooks(BaseHTTPRequestHandler):
            def do_GET(self):
                self.answer({"nodes": {name: servers._counts(name) for name in names}})

            def do_POST(self):
                call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                servers._scale(call["node"], call["servers"])
                self.answer({})

            def answer(self, body):
                self.send_response_only(200)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

        self._hooks = ThreadingHTTPServer((HOST, 0), Hooks)
        url = f"http://{HOST}:{self._hooks.server_port}"
        self.apply_flags = ["--webhook", url, "--observe", url]
        threading.Thread(target=self._hooks.serve_forever, daemon=True).start()

    def __exit__(self, error, *_):
        self._hooks.shutdown()
        self._hooks.server_close()
        for name, child in self.running.items():
            child.kill()
            if error:
                print(f"--- {name}\n{child.output()[-3000:]}")

    def api_base(self, name):
        return f"http://{HOST}:{self.models[name].port}/v1"

    def _counts(self, name):
        is_ready = name in self.running and ask(f"{self.api_base(name)}/health").status == 200
        return {"servers": int(name in self.running), "ready": int(is_ready)}

    def _scale(self, name, count):
        self.calls.append((name, count))
        if count and name not in self.running:
            model = self.models[name]
            words = ["--model", self._folder / "tiny.gguf", "--alias", model.served_name]
            words += ["--host", HOST, "--port", model.port, "--threads", 1, "--ctx-size", CONTEXT]
            command = [self._program, *map(str, words), "--chat-template", "chatml", "--offline"]
            self.running[name] = Child(command, self._folder / f"{name}.log", env=isolated())
        elif not count and name in self.running:
            self.running[name].stop()
            del self.running[name]
