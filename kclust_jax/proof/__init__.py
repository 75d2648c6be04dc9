"""Saved results, and a verifier that takes nothing from the solver on trust."""

from kclust_jax.proof.verifier import Verification, VerificationError, verify

__all__ = ["Verification", "VerificationError", "verify"]
