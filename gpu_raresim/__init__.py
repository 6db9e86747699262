"""Rare-event probabilities of Markov chains by splitting and array-RQMC."""
