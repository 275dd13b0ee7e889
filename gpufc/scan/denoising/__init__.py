"""From a strategy to the linear map that denoises a run."""
