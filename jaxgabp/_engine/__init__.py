"""From a method to a verdict: checking, batching, differentiating and reporting."""
