"""What a request costs: by the user's `price`, or by the provider's list in genai-prices, which opens no connection."""

from collections.abc import Mapping

from tricobbler._agents.chat.dialects.base import Counts
from tricobbler._agents.chat.endpoint import Endpoint

_MILLION = 1_000_000


def cost(counts: Counts, price: Mapping[str, float] | None, endpoint: Endpoint, model: str) -> float | None:
    """Dollars, or None if they are not known."""
    cached = min(counts.cached, counts.prompt)
    if price is not None:
        prompt = (counts.prompt - cached) * price["input"] + cached * price.get("cached_input", price["input"])
        return (prompt + counts.completion * price["output"]) / _MILLION
    if endpoint.is_loopback:
        return None
    import genai_prices

    usage = genai_prices.Usage(
        input_tokens=counts.prompt,
        output_tokens=counts.completion,
        cache_read_tokens=cached,
        cache_write_tokens=min(counts.cache_written, counts.prompt - cached),
    )
    try:  # By address only. By name alone, a model that you host yourself would get its vendor's price.
        return float(genai_prices.calc_price(usage, model, provider_api_url=endpoint.url).total_price)
    except (LookupError, ValueError):
        return None
