"""The summaries of fits of a model with parameters: a reference run, a gate set, a generator."""
