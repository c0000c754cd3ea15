"""How much work a request to a language model is."""


def llm_work(prompt: float, output: float, cached: float = 0) -> float:
    """The work of a request with these numbers of tokens, in the unit of one prompt token.

    A prompt token that the prefix cache held is free. An output token costs more than a prompt
    token, and more still the longer the context that it attends to. The two constants were fitted
    to saturated servers, whose work per second then varies little with the requests' shape.

    >>> llm_work(1000, 100, cached=200)
    1295.0
    """
    return (prompt - cached) + 1.8 * output + 0.003 * output * (prompt + output / 2)
