"""Observations from the samples of vLLM's or SGLang's metrics, and of a gateway's failures."""
