"""Rare-event probabilities of Markov chains by splitting and array-RQMC."""

from gpu_raresim._model import Chain, Expectation, Hitting, Jump, JumpChain

__all__ = ["Chain", "Expectation", "Hitting", "Jump", "JumpChain"]
