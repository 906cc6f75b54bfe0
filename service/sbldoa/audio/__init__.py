"""Sound, from samples to detections. docs/method.md explains the steps.

`search.py` joins the compiled ones, and `finder.py` the rest.

The network has been trained on what `points`, `worker`, `candidates`, `matching` and `features`
give it. After changing one of their constants, train it again.
"""
